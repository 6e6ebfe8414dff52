# The image of every pod: the job's, the cluster's and the notebook's.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
images:
  - name: dtsright
    newName: dtsright # where you pushed it, such as YOUR_REGISTRY/dtsright
    newTag: 0.2.0
