# The shop brings the host's certificate:
#
#   kubectl -n acme-shop create secret tls www-tls --cert tls.crt --key tls.key
#
# Leave tls out to get one from the gateway's issuer.
apiVersion: pointsman.dev/v1alpha1
kind: ServiceDomainMapping
metadata:
  name: web
  namespace: acme-shop
spec:
  domain: example.com
  subdomain: www
  service: web
  internalPort: 80
  tls:
    secretName: www-tls
---
apiVersion: v1
kind: Service
metadata:
  name: web
  namespace: acme-shop
spec:
  selector:
    app: shop
  ports:
    - port: 80
---
apiVersion: pointsman.dev/v1alpha1
kind: ServiceDomainMapping
metadata:
  name: web
  namespace: acme-blog
spec:
  domain: example.com
  subdomain: www
  basePath: /blog
  service: web
  internalPort: 80
---
apiVersion: v1
kind: Service
metadata:
  name: web
  namespace: acme-blog
spec:
  selector:
    app: blog
  ports:
    - port: 80
