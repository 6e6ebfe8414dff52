# Apply ../volume.yaml and ../common first. They are not listed here, as `kubectl delete -k` would remove them too.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [cluster.yaml]
components: [../image]
