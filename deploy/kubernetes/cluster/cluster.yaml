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
        seccompProfile: {type: RuntimeDefault}
      volumes: &volumes
        - {name: data, persistentVolumeClaim: {claimName: dtsright-data}}
        - {name: tls, secret: {secretName: dtsright-tls}}
        - {name: scratch, emptyDir: {}}
      containers:
        - name: scheduler
          image: dtsright
          args: [dask, scheduler, --host, $(POD_IP), --port, "8786",
                 --no-dashboard, --dashboard-address, "$(POD_IP):8787"]
          env:
            - &ip {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            # The operator retires workers through this API. Dask's other pages, and its proxy, are left out.
            - {name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES, value: "['distributed.http.scheduler.api']"}
          envFrom:
            - &settings {configMapRef: {name: dtsright-settings}}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
            periodSeconds: 10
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
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --host, $(POD_IP), --nthreads, "2",
                 --worker-port, "8788", --nanny-port, "8789", # the network policy admits these
                 --memory-limit, 3500MiB, --dashboard-address, "127.0.0.1:0"]
          env:
            - *ip
            # The operator's own address would be plain TCP.
            - &address {name: DASK_SCHEDULER_ADDRESS, value: "tls://dtsright-scheduler:8786"}
          envFrom:
            - *settings
            - &s3 {secretRef: {name: dtsright-s3, optional: true}}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext: *locked
          volumeMounts:
            - *tls
            - *scratch
            - {name: data, mountPath: /data, readOnly: true}
