sdk-version: 3.4.11
name: canton-mandate-tests
version: 0.2.0
source: daml
dependencies:
  - daml-prim
  - daml-stdlib
  - daml-script
data-dependencies:
  - ../official/splice-api-token-metadata-v1-1.0.0.dar
  - ../official/splice-api-token-holding-v1-1.0.0.dar
  - ../official/splice-api-token-holding-v2-1.0.0.dar
  - ../official/splice-api-token-transfer-instruction-v1-1.0.0.dar
  - ../official/splice-api-token-transfer-instruction-v2-1.0.0.dar
  - ../official/splice-api-token-transfer-events-v2-1.0.0.dar
  - ../official/splice-api-token-allocation-v1-1.0.0.dar
  - ../official/splice-api-token-allocation-v2-1.0.0.dar
  - ../official/splice-api-token-allocation-instruction-v1-1.0.0.dar
  - ../official/splice-api-token-allocation-instruction-v2-1.0.0.dar
  - ../gate/.daml/dist/canton-mandate-gate-0.1.0.dar
  - ../token/.daml/dist/canton-mandate-token-0.2.0.dar
build-options:
  - --target=2.1
