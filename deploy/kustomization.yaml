# The chart's defaults without Helm: kubectl apply --server-side -k crds && kubectl apply --server-side -k deploy
# The CRDs are apart, as deleting one deletes all of its objects.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - pointsman.yaml
images:
  # Where you pushed the image.
  - name: docker.io/library/pointsman
    newName: docker.io/library/pointsman
