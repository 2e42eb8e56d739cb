# What Flagger judges a canary behind an HTTPRoute by. Set both addresses to your Prometheus.
apiVersion: flagger.app/v1beta1
kind: MetricTemplate
metadata:
  name: pointsman-error-percent
spec:
  provider:
    type: prometheus
    address: http://prometheus.monitoring:9090
  query: |
    100 * (
      sum(rate(pointsman_requests_total{
        kind="HTTPRoute", namespace="{{ namespace }}", name="{{ service }}",
        backend=~"{{ service }}-canary[.]{{ namespace }}:.*", code=~"5.."
      }[{{ interval }}]))
      or vector(0)
    ) / sum(rate(pointsman_requests_total{
      kind="HTTPRoute", namespace="{{ namespace }}", name="{{ service }}",
      backend=~"{{ service }}-canary[.]{{ namespace }}:.*"
    }[{{ interval }}]))
---
apiVersion: flagger.app/v1beta1
kind: MetricTemplate
metadata:
  name: pointsman-p99-milliseconds
spec:
  provider:
    type: prometheus
    address: http://prometheus.monitoring:9090
  query: |
    1000 * histogram_quantile(0.99, sum by (le) (rate(pointsman_request_seconds_bucket{
      kind="HTTPRoute", namespace="{{ namespace }}", name="{{ service }}",
      backend=~"{{ service }}-canary[.]{{ namespace }}:.*"
    }[{{ interval }}])))
