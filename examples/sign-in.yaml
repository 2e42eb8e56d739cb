# Browsers sign in through oauth2-proxy, which runs behind the Service of that name with --reverse-proxy,
# --set-xauthrequest, --whitelist-domain=shop.example.com and --redirect-url=https://shop.example.com/oauth2/callback.
apiVersion: pointsman.dev/v1alpha1
kind: ServiceDomainMapping
metadata:
  name: sign-in
spec:
  domain: shop.example.com
  basePath: /oauth2
  stripPathEnabled: false
  service: oauth2-proxy
  internalPort: http
---
apiVersion: pointsman.dev/v1alpha1
kind: ServiceDomainMapping
metadata:
  name: shop
spec:
  domain: shop.example.com
  service: web
  internalPort: http
  plugins:
    items:
      - ref: forward-auth
        config:
          url: http://oauth2-proxy.shop.svc:4180/oauth2/auth
          signInUrl: /oauth2/start
          responseHeaders: [X-Auth-Request-Email]
