---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tenants.pointsman.dev
spec:
  group: pointsman.dev
  names:
    kind: Tenant
    plural: tenants
    shortNames:
    - pmtenant
    singular: tenant
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.parent
      name: Parent
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Hierarchy and limits for the namespace of the same name.
        properties:
          spec:
            description: The namespace's place in the tree, and its limits.
            properties:
              gatewayAddresses:
                description: The IP addresses and ranges, such as 203.0.113.0/28, that the Gateways of this namespace may ask for.
                items:
                  maxLength: 64
                  type: string
                maxItems: 64
                type: array
              limits:
                description: Limits. Each that is left out comes from the nearest ancestor that sets it.
                nullable: true
                properties:
                  autoRetryIntervalHours:
                    description: Hours between automatic retries. The default is 6.
                    format: int64
                    maximum: 168.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  maxAutoRetryAttempts:
                    description: Automatic retries, after the first hour, before a Domain needs a manual one. The default is 10.
                    format: int64
                    maximum: 100.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  maxConcurrentRequests:
                    description: Requests under way at once in one gateway pod, for this namespace and its descendants together. By default each tenant tree has a fair share, which holds only when memory is short.
                    format: int64
                    maximum: 1000000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  maxConcurrentVerifications:
                    description: DNS checks under way at once, in this namespace and the descendants that inherit this limit. The default is 5.
                    format: int64
                    maximum: 50.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  maxConfigCost:
                    description: What the objects of each namespace may cost the operator and the gateways. One plain rule on one host costs 1. The default is 10000.
                    format: int64
                    maximum: 10000000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  maxDomainMappingsPerProject:
                    description: ServiceDomainMappings in each namespace. The default is 100.
                    format: int64
                    maximum: 1000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  maxDomains:
                    description: Domains in this namespace and the descendants that inherit this limit. The default is 50.
                    format: int64
                    maximum: 10000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  maxGateways:
                    description: Gateways in this namespace and the descendants that inherit this limit. The default is 2.
                    format: int64
                    maximum: 1000.0
                    minimum: 0.0
                    nullable: true
                    type: integer
                  maxRoutesPerProject:
                    description: Routes and Ingresses in each namespace. There is no limit by default.
                    format: int64
                    maximum: 100000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  verificationRateLimit:
                    description: Manual retries of one Domain in an hour. The default is 1.
                    format: int64
                    maximum: 100.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                type: object
              parent:
                description: The parent namespace. Leave out for a root.
                maxLength: 63
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a name of lower-case letters, digits and -
                  rule: self.matches(r'^[a-z0-9]([a-z0-9-]*[a-z0-9])?$')
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the operator has found.
            properties:
              conditions:
                description: Accepted, ResolvedRefs, Programmed, Ready, Stalled and Reconciling; BackendsReady where requests go to pods.
                items:
                  description: One fact about the object.
                  properties:
                    lastTransitionTime:
                      description: When the status of this condition last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause and the fix, for people.
                      type: string
                    observedGeneration:
                      description: The generation that this condition describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, as one word for programs.
                      type: string
                    status:
                      description: True, False or Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: Which fact this is.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              lastAccepted:
                description: The spec that is served while an edit is refused. It is here so that it outlasts the loss of the database.
                nullable: true
                properties:
                  generation:
                    description: The generation that had it.
                    format: int64
                    type: integer
                  hosts:
                    default: []
                    description: The hosts that it is served on.
                    items:
                      type: string
                    type: array
                  spec:
                    description: The spec, as JSON.
                    type: string
                required:
                - generation
                - spec
                type: object
              observedGeneration:
                default: -1
                description: The generation that the conditions describe; -1 until the operator has seen the object.
                format: int64
                type: integer
            type: object
        required:
        - spec
        title: Tenant
        type: object
    served: true
    storage: true
    subresources:
      status: {}
