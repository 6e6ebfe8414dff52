# The job's scheduler. It also watches the job, and removes the workers and itself when that has ended.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dtsright-fit-scheduler
spec:
  strategy: {type: Recreate} # two at once would split the workers between them
  selector:
    matchLabels: &labels {dask.org/cluster-name: dtsright-fit, app.kubernetes.io/component: scheduler}
  template:
    metadata:
      labels: *labels
    spec:
      serviceAccountName: dtsright-fit-scheduler
      terminationGracePeriodSeconds: 5 # it has nothing to save, and ignores SIGTERM while it starts
      containers:
        - name: main
          args: [dask, scheduler, --host, "[$(POD_IP)]", --port, "8786", --dashboard-address, "127.0.0.1:8787",
                 --preload, dtsright.kubernetes.teardown]
          envFrom:
            - configMapRef: {name: dtsright-settings}
          readinessProbe:
            tcpSocket: {port: 8786}
            periodSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: dtsright-fit-scheduler
spec:
  selector: {dask.org/cluster-name: dtsright-fit, app.kubernetes.io/component: scheduler}
  ports:
    - {name: tcp-comm, port: 8786}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: dtsright-fit-scheduler
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: dtsright-fit-scheduler
rules:
  - {apiGroups: [batch], resources: [jobs], resourceNames: [dtsright-fit], verbs: [get]}
  - apiGroups: [apps]
    resources: [deployments]
    resourceNames: [dtsright-fit-workers, dtsright-fit-scheduler]
    verbs: [delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: dtsright-fit-scheduler
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dtsright-fit-scheduler}
subjects:
  - {kind: ServiceAccount, name: dtsright-fit-scheduler}
