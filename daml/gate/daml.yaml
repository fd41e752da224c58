sdk-version: 3.4.11
name: canton-mandate-gate
version: 0.1.0
source: daml
dependencies:
  - daml-prim
  - daml-stdlib
data-dependencies:
  - ../official/splice-api-token-metadata-v1-1.0.0.dar
  - ../official/splice-api-token-holding-v1-1.0.0.dar
  - ../official/splice-api-token-transfer-instruction-v1-1.0.0.dar
build-options:
  - --target=2.1
