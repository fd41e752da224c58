# A Canton sandbox, PostgreSQL and a validator, for trying things out. See docs/guides/operator.md.
# The sandbox forgets everything when it stops, so start all three anew together.
services:
  canton:
    image: ${CANTON_IMAGE:?name an image of Canton 3.5 that has /app/bin/canton}
    entrypoint: [/app/bin/canton, sandbox, -c, /config/sandbox.conf, --dar, /token.dar]
    environment:
      LEDGER_API_ADDRESS: 0.0.0.0
    volumes:
      - ./canton-config/sandbox.conf:/config/sandbox.conf:ro
      - ./daml/token/.daml/dist/canton-mandate-token-0.2.0.dar:/token.dar:ro
    ports:
      - 127.0.0.1:6865:6865

  postgres:
    image: postgres:16
    environment:
      POSTGRES_USER: validator
      POSTGRES_PASSWORD: ${STORE_PASSWORD:?choose a password for the store}
    tmpfs: [/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, validator]
      interval: 2s

  validator:
    build: .
    depends_on:
      canton: {condition: service_started}
      postgres: {condition: service_healthy}
    environment:
      # A party's id ends in the sandbox's key, which is new at each start.
      CANTON_MANDATE_INSTRUMENTS__0__ADMIN: ${TOKEN_ADMIN:-}
      PGPASSWORD: ${STORE_PASSWORD}
    volumes:
      - ./canton-config/validator.toml:/etc/canton-mandate/validator.toml:ro
    ports:
      - 127.0.0.1:8202:8202
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
