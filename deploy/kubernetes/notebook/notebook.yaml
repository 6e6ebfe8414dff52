# A StatefulSet, for the sake of a pod with a fixed name: dtsright-notebook-0.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dtsright-notebook
spec:
  serviceName: dtsright-notebook
  selector:
    matchLabels: &labels {dtsright-client: "true", app.kubernetes.io/component: notebook}
  template:
    metadata:
      labels: *labels
    spec:
      serviceAccountName: dtsright-notebook
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: dtsright-data}}
      containers:
        - name: main
          # On loopback, where only `kubectl port-forward` reaches it.
          args: [jupyter, lab, --ip, 127.0.0.1, --port, "8888", --no-browser]
          workingDir: /data
          env:
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://dtsright-scheduler:8786"}
          envFrom:
            - configMapRef: {name: dtsright-settings}
            - secretRef: {name: dtsright-s3, optional: true}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: dtsright-notebook
---
# It may set the number of the cluster's workers, and not what they run.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: dtsright-notebook
rules:
  - {apiGroups: [kubernetes.dask.org], resources: [daskworkergroups], resourceNames: [dtsright-default], verbs: [get]}
  - apiGroups: [kubernetes.dask.org]
    resources: [daskworkergroups/scale]
    resourceNames: [dtsright-default]
    verbs: [patch]
  - apiGroups: [kubernetes.dask.org]
    resources: [daskautoscalers]
    resourceNames: [dtsright]
    verbs: [get, create, patch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: dtsright-notebook
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dtsright-notebook}
subjects:
  - {kind: ServiceAccount, name: dtsright-notebook}
