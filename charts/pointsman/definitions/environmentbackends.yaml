---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: environmentbackends.pointsman.dev
spec:
  group: pointsman.dev
  names:
    categories:
    - pointsman
    kind: EnvironmentBackend
    plural: environmentbackends
    shortNames:
    - pmeb
    singular: environmentbackend
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.environment
      name: Environment
      type: string
    - jsonPath: .spec.pathPrefix
      name: Prefix
      type: string
    - jsonPath: .spec.upstream
      name: Upstream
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
    - jsonPath: .status.address
      name: Address
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Sends a path of one environment elsewhere.
        properties:
          spec:
            description: The path to send elsewhere, and where to.
            properties:
              environment:
                default: default
                description: Applies on every host that a mapping of this namespace and environment serves.
                maxLength: 253
                type: string
                x-kubernetes-validations:
                - message: must be a name of lower-case letters, digits and - . _
                  rule: self.matches(r'^[a-z0-9]([a-z0-9._-]*[a-z0-9])?$')
              pathPrefix:
                description: The prefix to send, in the form /api/*. Nothing is stripped.
                maxLength: 320
                type: string
                x-kubernetes-validations:
                - message: "must look like /api/* or /api/v1/*: segments of letters, digits and - . _ ~ ! $ & ' ( ) + , = : @, ending in /*"
                  rule: self.trim().matches(r'^(/[[:alnum:][:^ascii:]!$&\x27()+,=:@._~-]+){1,16}/\*$') && !self.contains('..') && !self.contains('/./')
                - message: must have at most 256 characters
                  rule: size(self.trim()) <= 256
              upstream:
                description: An http or https URL. Its path goes in front of the request's.
                maxLength: 2048
                type: string
                x-kubernetes-validations:
                - message: must be an http or https URL such as https://api.example.com/base, with no credentials, query or fragment
                  rule: self.trim().matches(r'^(?i:https?)://(\[[[:xdigit:]:.]+\]|[^\s/?#@:\[\]\\]+)(:(0*([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?)?(/[^\s?#\\]*)?$')
                - message: must not have empty, . or .. segments
                  rule: "!self.trim().matches(r'[^:]//|/\\.\\.?(/|$)')"
                - message: must write a % that starts no escape as %25
                  rule: "!self.matches(r'%[[:xdigit:]]?([[:^xdigit:]]|$)')"
            required:
            - pathPrefix
            - upstream
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the operator has found.
            properties:
              address:
                description: Where clients reach the gateway, for an object that is served on a host. Several are separated by commas.
                nullable: true
                type: string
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
        title: EnvironmentBackend
        type: object
    served: true
    storage: true
    subresources:
      status: {}
