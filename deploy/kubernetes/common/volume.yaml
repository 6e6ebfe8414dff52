# Holds the store, unless that is on S3, and the checkpoint and the model.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dtsright-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
