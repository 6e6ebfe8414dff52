# Whoever reaches a Dask process can run code in it. Only these clusters' own pods, and labelled clients, may connect,
# and only to the TLS ports. The scheduler's HTTP API has no authentication, and is for the operator alone.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dtsright
spec:
  podSelector:
    matchExpressions:
      - {key: dask.org/cluster-name, operator: In, values: [dtsright, dtsright-fit]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: dask.org/cluster-name, operator: In, values: [dtsright, dtsright-fit]}
        - podSelector:
            matchLabels: {dtsright-client: "true"}
      ports:
        - {port: 8786, protocol: TCP} # the scheduler
        - {port: 8788, protocol: TCP} # a worker
        - {port: 8789, protocol: TCP} # its nanny
    - from:
        # One entry, so that both must match: anyone can give a pod of their own this label.
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator} # where you installed the operator
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
      ports:
        - {port: 8787, protocol: TCP}
