# The chart's defaults without Helm: kubectl apply --server-side -k deploy
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - ../crds
  - pointsman.yaml
images:
  # Where you pushed the image.
  - name: docker.io/library/pointsman
    newName: docker.io/library/pointsman
