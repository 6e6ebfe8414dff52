# The fit itself. Unlike the operator's DaskJob, a Job replaces a pod that is lost.
apiVersion: batch/v1
kind: Job
metadata:
  name: dtsright-fit
spec:
  backoffLimit: 6 # further tries after faults that may pass, such as having no workers or too little memory
  podFailurePolicy:
    rules:
      - {action: Ignore, onPodConditions: [{type: DisruptionTarget, status: "True"}]} # evicted, or its node is gone
      - {action: Ignore, onExitCodes: {operator: In, values: [75, 143]}} # interrupted after some progress, or deleted
      - {action: FailJob, onExitCodes: {operator: In, values: [65]}} # bad input
  template:
    metadata:
      labels: {dask.org/cluster-name: dtsright-fit, app.kubernetes.io/component: runner}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: dtsright-data}}
      containers:
        - name: main
          command: [dtsright, job, /data/jobs, $(JOB_ID)] # the arguments are in kustomization.yaml
          workingDir: /data # so that no output with a relative name goes with the pod
          env:
            - name: JOB_ID
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['batch.kubernetes.io/controller-uid']"}}
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://dtsright-fit-scheduler:8786"}
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 300s} # the scheduler may still be starting
          envFrom:
            - configMapRef: {name: dtsright-settings}
            - secretRef: {name: dtsright-s3, optional: true}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
