# www.shop.example.com redirects with 308 to the same path on shop.example.com. Both get a certificate from the issuer.
apiVersion: pointsman.dev/v1alpha1
kind: ServiceDomainMapping
metadata:
  name: shop
spec:
  domain: shop.example.com
  redirectFrom: [www.shop.example.com]
  service: web
  internalPort: http
