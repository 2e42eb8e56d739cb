# The organization proves its domain once, for all its projects. Put a domain of your own here and in 3-projects.yaml.
# Nothing is served until DNS has the record that this prints:
#
#   pointsman verify main -n acme
apiVersion: pointsman.dev/v1alpha1
kind: Domain
metadata:
  name: main
  namespace: acme
spec:
  domain: example.com
  projects: ["*"]
  # The shop and the blog serve different paths of www.example.com.
  shareHosts: true
