---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: domains.pointsman.dev
spec:
  group: pointsman.dev
  names:
    categories:
    - pointsman
    kind: Domain
    plural: domains
    shortNames:
    - pmdomain
    singular: domain
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.domain
      name: Domain
      type: string
    - jsonPath: .status.verificationStatus
      name: Verification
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
        description: Proves that a namespace owns a domain.
        properties:
          spec:
            description: The domain to prove, and who may use it.
            properties:
              domain:
                description: The domain, such as example.com. It covers every host below it, and cannot change.
                maxLength: 255
                type: string
                x-kubernetes-validations:
                - message: must be a bare domain name such as example.com, with no scheme, port, path or wildcard
                  rule: self.trim().matches(r'^[[:alnum:][:^ascii:]]+(-+[[:alnum:][:^ascii:]]+)*(\.[[:alnum:][:^ascii:]]+(-+[[:alnum:][:^ascii:]]+)*)*\.?$')
                - message: must have labels of at most 63 characters
                  rule: "!self.matches(r'[[:alnum:]-]{64}')"
                - message: must be a name, not an IP address
                  rule: "!self.trim().matches(r'(^|\\.)[0-9]+\\.?$')"
              projects:
                description: Namespaces that may use the domain besides this one; * is every descendant.
                items:
                  maxLength: 63
                  type: string
                  x-kubernetes-validations:
                  - message: must be a namespace, or * for every descendant
                    rule: self.matches(r'^(\*|[a-z0-9]([a-z0-9-]*[a-z0-9])?)$')
                maxItems: 1000
                type: array
              shareHosts:
                default: false
                description: Let those namespaces serve different paths of one host.
                type: boolean
              verificationMethod:
                default: txt
                description: The type of DNS record that proves ownership.
                enum:
                - txt
                - cname
                type: string
            required:
            - domain
            type: object
            x-kubernetes-validations:
            - fieldPath: .domain
              message: "domain cannot change: create a new Domain"
              rule: self.domain == oldSelf.domain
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
              firstVerificationAttempt:
                description: When DNS was first checked.
                format: date-time
                nullable: true
                type: string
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
              lastResult:
                description: What the last check found, or why none can succeed.
                nullable: true
                type: string
              lastVerificationAttempt:
                description: When DNS was last checked.
                format: date-time
                nullable: true
                type: string
              manualRetries:
                description: The manual retries of the last hour.
                items:
                  type: string
                type: array
              nextManualRetryAt:
                description: When a manual retry that is over the rate limit is next allowed.
                format: date-time
                nullable: true
                type: string
              nextRetryAt:
                description: When DNS is next checked.
                format: date-time
                nullable: true
                type: string
              observedGeneration:
                default: -1
                description: The generation that the conditions describe; -1 until the operator has seen the object.
                format: int64
                type: integer
              observedVerifyRequest:
                description: The last value of the annotation pointsman.dev/verify that was acted on.
                nullable: true
                type: string
              record:
                description: The DNS record to create.
                nullable: true
                properties:
                  name:
                    description: The record's full name.
                    type: string
                  type:
                    description: TXT or CNAME.
                    type: string
                  value:
                    description: The record's value.
                    type: string
                required:
                - name
                - type
                - value
                type: object
              retryAttempts:
                description: Automatic retries used. Checks in the first hour do not count.
                format: int32
                nullable: true
                type: integer
              verificationStatus:
                description: pending, verified, requires_manual (the automatic retries are used up) or failed (it can never verify).
                enum:
                - pending
                - verified
                - requires_manual
                - failed
                - null
                nullable: true
                type: string
              verifiedAt:
                description: When ownership was proved.
                format: date-time
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: Domain
        type: object
    served: true
    storage: true
    subresources:
      status: {}
