# Gives the top folder of a new volume to the pods' user, as most ReadWriteMany volumes ignore fsGroup.
# It runs as root, so it must come before the namespace enforces the restricted level.
apiVersion: batch/v1
kind: Job
metadata:
  name: dtsright-volume-owner
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: dtsright-data}}
      containers:
        - name: main
          image: busybox:1.37
          command: [sh, -c, "mkdir -p /data/.kernels && chown 10001:10001 /data /data/.kernels"]
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL], add: [CHOWN, DAC_OVERRIDE]}
          volumeMounts:
            - {name: data, mountPath: /data}
