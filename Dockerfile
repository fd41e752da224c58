FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY resolvers resolvers
COPY validator validator
RUN python -m venv /app && /app/bin/pip install --no-cache-dir -c constraints.txt ".[postgresql,x402]"

FROM python:3.12-slim
RUN useradd --uid 10001 --no-create-home validator && install -d -o validator /data
COPY --from=build /app /app
ENV PATH=/app/bin:$PATH CANTON_MANDATE_CONFIG=/etc/canton-mandate/validator.toml
USER 10001
WORKDIR /data
EXPOSE 8202
ENTRYPOINT ["canton-mandate"]
CMD ["run"]
