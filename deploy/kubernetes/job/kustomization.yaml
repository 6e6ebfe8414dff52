apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
bases: # newer versions of kustomize also take this under resources
  - ../common
resources:
  - job.yaml
images:
  - name: dtsright
    newName: dtsright # where you pushed the image
    newTag: 0.1.0
