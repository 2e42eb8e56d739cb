# With no endpoints, this shadow keeps acme's endpoints and key. It adds a header and a tighter limit.
apiVersion: pointsman.dev/v1alpha1
kind: Upstream
metadata:
  name: billing
  namespace: acme-shop
spec:
  headers:
    request:
      set: {X-Team: shop}
  rateLimit: {rate: 100, window: minute}
---
# With the gateway's egress port at $EGRESS:
#
#   token=$(kubectl -n acme-shop create token checkout --audience pointsman)
#   curl -H "Authorization: Bearer $token" "http://$EGRESS/proxy/billing/v1/invoices"
apiVersion: v1
kind: ServiceAccount
metadata:
  name: checkout
  namespace: acme-shop
