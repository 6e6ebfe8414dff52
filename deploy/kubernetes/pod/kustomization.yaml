# What the pods of the job and the notebook have in common. Kustomize cannot merge it into a DaskCluster.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: {kind: Deployment|StatefulSet|Job}
    patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: any}
      spec:
        template:
          spec:
            securityContext:
              runAsNonRoot: true
              runAsUser: 10001
              fsGroup: 10001
              fsGroupChangePolicy: OnRootMismatch # or each pod's start would go through every file of the volume
              seccompProfile: {type: RuntimeDefault}
            volumes:
              - {name: tls, secret: {secretName: dtsright-tls}}
              - {name: scratch, emptyDir: {}}
            containers:
              - name: main
                image: dtsright
                env:
                  - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
                securityContext:
                  readOnlyRootFilesystem: true
                  allowPrivilegeEscalation: false
                  capabilities: {drop: [ALL]}
                volumeMounts:
                  - {name: tls, mountPath: /tls, readOnly: true}
                  - {name: scratch, mountPath: /tmp}
