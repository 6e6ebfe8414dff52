# A cluster that stays up, for notebooks and repeated fits.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: dtsright
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      volumes: &volumes
        - {name: data, persistentVolumeClaim: {claimName: dtsright-data}}
        - {name: tls, secret: {secretName: dtsright-tls}}
        - {name: scratch, emptyDir: {}}
      containers:
        - name: scheduler
          image: dtsright
          # Port 8787 is the dashboard on loopback, and the operator's API on the pod's address.
          args: [dask, scheduler, --host, "[$(POD_IP)]", --port, "8786", --dashboard-address, "127.0.0.1:8787",
                 --preload, dtsright.kubernetes.operator_api]
          env:
            - &ip {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          envFrom:
            - &settings {configMapRef: {name: dtsright-settings}}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
            periodSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext: &locked
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - &tls {name: tls, mountPath: /tls, readOnly: true}
            - &scratch {name: scratch, mountPath: /tmp}
    service:
      type: ClusterIP
      selector: {dask.org/cluster-name: dtsright, dask.org/component: scheduler}
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP} # the operator needs this name
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext: *user
      volumes: *volumes
      containers:
        - name: worker
          image: dtsright
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --host, "[$(POD_IP)]", --nthreads, "2",
                 --worker-port, "8788", --nanny-port, "8789", # the network policy admits these
                 --memory-limit, 3500MiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          workingDir: /data # as the notebook's, so that a relative name means the same to both
          env:
            - *ip
            # The operator's own address would be plain TCP.
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://dtsright-scheduler:8786"}
          envFrom:
            - *settings
            - secretRef: {name: dtsright-s3, optional: true}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext: *locked
          volumeMounts:
            - *tls
            - *scratch
            - {name: data, mountPath: /data, readOnly: true}
            - {name: data, mountPath: /data/.kernels, subPath: .kernels} # all that a worker may write there
