---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: accesstokens.pointsman.dev
spec:
  group: pointsman.dev
  names:
    kind: AccessToken
    plural: accesstokens
    shortNames:
    - pmtoken
    singular: accesstoken
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.user
      name: User
      type: string
    - jsonPath: .spec.expirationSeconds
      name: Seconds
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Lets a user into the operator's API and dashboard, for this namespace. The pointsman command makes it, and names it by the token's SHA-256.
        properties:
          spec:
            description: Whose token it is, and how long it lasts.
            properties:
              expirationSeconds:
                description: How long it lasts from its creation.
                format: int64
                maximum: 43200.0
                minimum: 1.0
                type: integer
              groups:
                description: That user's groups.
                items:
                  maxLength: 512
                  type: string
                maxItems: 500
                type: array
              user:
                description: The user who creates it.
                maxLength: 255
                minLength: 1
                type: string
            required:
            - expirationSeconds
            - user
            type: object
            x-kubernetes-validations:
            - message: cannot change; make a new token
              rule: self == oldSelf
        required:
        - spec
        title: AccessToken
        type: object
    served: true
    storage: true
