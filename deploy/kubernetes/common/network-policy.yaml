# Whoever reaches a Dask process can run code in it. Only these clusters' own pods, and labelled clients, may connect.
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
