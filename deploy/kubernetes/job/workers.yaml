# The job's workers. Their number is in kustomization.yaml.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dtsright-fit-workers
spec:
  selector:
    matchLabels: &labels {dask.org/cluster-name: dtsright-fit, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 5 # it has nothing to save, and ignores SIGTERM while it starts
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: dtsright-data}}
      containers:
        - name: main
          args: [dask, worker, "tls://dtsright-fit-scheduler:8786", --host, "[$(POD_IP)]", --nthreads, "2",
                 --worker-port, "8788", --nanny-port, "8789", # the network policy admits these
                 --memory-limit, 3500MiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          workingDir: /data # as the runner's, so that a relative name means the same to both
          envFrom:
            - configMapRef: {name: dtsright-settings}
            - secretRef: {name: dtsright-s3, optional: true}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          volumeMounts:
            - {name: data, mountPath: /data, readOnly: true}
            - {name: data, mountPath: /data/.kernels, subPath: .kernels} # all that a worker may write there
