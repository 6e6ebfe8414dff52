# JupyterLab, as a client of ../cluster. It is also the way to copy files to and from the volume.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [notebook.yaml]
components: [../pod, ../image]
