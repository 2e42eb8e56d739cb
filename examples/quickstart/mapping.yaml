# https://shop.localhost/v1/users reaches the Service "web" as /api/users. Plain HTTP is redirected.
apiVersion: pointsman.dev/v1alpha1
kind: ServiceDomainMapping
metadata:
  name: shop
  namespace: quickstart
spec:
  domain: localhost
  subdomain: shop
  basePath: /v1
  service: web
  internalPort: 8081
  internalPath: /api
  environment: staging
