# One fit, on a cluster that is removed when the fit ends.
# Apply ../volume.yaml and ../common first. They are not listed here, as `kubectl delete -k` would remove them too.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [runner.yaml, scheduler.yaml, workers.yaml]
components: [../pod, ../image]

replicas:
  - {name: dtsright-fit-workers, count: 4}

patches:
  - patch: |
      apiVersion: batch/v1
      kind: Job
      metadata: {name: dtsright-fit}
      spec:
        template:
          spec:
            containers:
              - name: main
                # The source and the options, as for `dtsright fit`. Put numbers in quotes.
                args: [/data/cohort.zarr, --out, /data/model.json]
