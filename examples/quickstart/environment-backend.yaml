# On every host of the staging environment, /search/shoes reaches another server, as /beta/search/shoes.
apiVersion: pointsman.dev/v1alpha1
kind: EnvironmentBackend
metadata:
  name: search
  namespace: quickstart
spec:
  environment: staging
  pathPrefix: /search/*
  upstream: http://search.quickstart.svc:8082/beta
