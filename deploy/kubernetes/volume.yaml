# Holds the store, unless that is on S3, and the checkpoint and the model.
# Deleting this claim can delete the data, so it belongs to no kustomization.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dtsright-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
