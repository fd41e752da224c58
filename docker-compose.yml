# A Canton sandbox and a validator, for trying things out. See docs/deployment.md.
# The sandbox forgets everything when it stops, so the store has no volume either.
services:
  canton:
    image: ${CANTON_IMAGE:?name an image of Canton 3.5 that has /app/bin/canton}
    entrypoint: [/app/bin/canton, sandbox, -c, /config/sandbox.conf, --dar, /token.dar]
    environment:
      LEDGER_API_ADDRESS: 0.0.0.0
    volumes:
      - ./canton-config/sandbox.conf:/config/sandbox.conf:ro
      - ./daml/token/.daml/dist/canton-mandate-token-0.1.0.dar:/token.dar:ro
    ports:
      - 127.0.0.1:6865:6865

  validator:
    build: .
    depends_on: [canton]
    environment:
      # A party's id ends in the sandbox's key, which is new at each start.
      CANTON_MANDATE_INSTRUMENTS__0__ADMIN: ${TOKEN_ADMIN:-}
    volumes:
      - ./canton-config/validator.toml:/etc/canton-mandate/validator.toml:ro
    ports:
      - 127.0.0.1:8202:8202
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
