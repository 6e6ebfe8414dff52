# Applied once, and shared by the job, the cluster and the notebook. No pod of theirs starts without it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - settings.yaml
  - network-policy.yaml
