PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
DAML_PACKAGES := gate token tests
# Without cached bytecode, every worker compiles every test again.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q --dist worksteal
QUICK_TESTS := $(addprefix tests/,rules mandates signing runtime resolvers/test_methods.py \
	test_compatibility.py certifier/test_lifecycle.py certifier/test_batches.py \
	ledger/test_token.py cli/test_check.py cli/test_tools.py x402/test_negotiation.py \
	x402/receipts/test_receipts.py x402/test_stock_sdk.py)

.PHONY: docs reference install demo test quick soak bench lint daml daml-test daml-syntax registry-client wallet-parser node-sdk stark stark-test

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@

demo: $(INSTALLED)
	@$(BIN)/canton-mandate demo $(ARGS)

# For Canton: make test ARGS='tests/ledger --ledger=HOST:PORT --dar=FILE'
test: $(INSTALLED)
	$(PYTEST) -n 4 $(ARGS)

# The rules and formats in full, and a payment through the daemon, the command and x402.
quick: $(INSTALLED)
	$(PYTEST) -n 2 $(QUICK_TESTS) $(ARGS)

soak: $(INSTALLED)
	$(BIN)/python -m tests.simulation $(ARGS)

bench: $(INSTALLED)
	@$(BIN)/python -m benchmarks $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in site/. Any warning fails it.
docs: $(INSTALLED)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Rewrites the reference pages that are generated from the code.
reference: $(INSTALLED)
	$(BIN)/python -m docgen

# The extension for STARK receipts. Needs cargo.
stark: $(INSTALLED)
	$(BIN)/pip install --quiet --disable-pip-version-check ./stark

stark-test:
	cd stark && cargo fmt --check
	cd stark && cargo clippy --quiet --all-targets --all-features -- -D warnings
	cd stark && cargo test --quiet --release --lib

# The token standard's own client, which one test uses. Needs npm.
registry-client:
	npm install --prefix tests/web/registry_client --no-package-lock --no-audit --no-fund --silent

# The parser of Canton's own wallets, which reads the reference token's history in two tests.
# Its package.json pins the parser's dependencies, since their newest versions do not all resolve.
wallet-parser:
	npm install --prefix tests/ledger/wallet_parser --no-package-lock --no-audit --no-fund --silent

# The x402 SDK for Node, which the programs in examples/node and their tests use.
node-sdk:
	npm install --prefix examples/node --no-package-lock --no-audit --no-fund --silent

# DARS is a folder with the official token-standard DARs, from Splice's release bundle.
daml:
	@test -d "$(DARS)" || { echo "usage: make daml DARS=<folder with the official DARs>"; exit 2; }
	mkdir -p daml/official
	while read -r _ dar; do cp -f "$(DARS)/$$dar" daml/official || exit 1; done < daml/official-dars.sha256
	cd daml/official && shasum -a 256 -c ../official-dars.sha256
	for package in $(DAML_PACKAGES); do (cd daml/$$package && dpm build) || exit 1; done

daml-test:
	cd daml/tests && dpm test

# Needs cargo, and no Daml SDK. It checks syntax, not types.
daml-syntax: .tools/bin/daml-lint
	.tools/bin/daml-lint $(DAML_PACKAGES:%=daml/%/daml)

.tools/bin/daml-lint:
	cargo install --quiet --locked --debug --root .tools daml-lint@0.9.4
