# Compares a pull request's results with those where it forked, and posts the table.
name: gate
on: pull_request
permissions:
  contents: read
  pull-requests: write
env:
  # reproduce: run the pipeline on the runner, which must be able to reach the data.
  # committed: needs no data. Checks dvc.lock against the code and params, then gates on git.
  MODE: reproduce
  # What pip installs, if .github/ictal-source.txt does not say. A fork gets no variables.
  SOURCE: ${{ vars.ICTAL_SOURCE }}
  # For `reproduce` on your own runner: the corpora's folders, one a line.
  DATA: ${{ vars.ICTAL_DATA }}
  BASE: ${{ github.event.pull_request.base.sha }}
jobs:
  gate:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
          # The branch itself: a merge with newer commits would not match its dvc.lock.
          ref: ${{ github.event.pull_request.head.sha }}
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install
        run: |
          if grep --quiet --no-messages '^[[:space:]]*[^#[:space:]]' .github/ictal-source.txt; then
            pip install --constraint constraints.txt --requirement .github/ictal-source.txt
          elif [ -n "$SOURCE" ]; then
            pip install --constraint constraints.txt "$SOURCE"
          elif [ -d src/ictal ]; then
            pip install --constraint constraints.txt --editable .
            make dvc.lock
          else
            echo "Write where pip finds ictal into .github/ictal-source.txt, and commit it." >&2
            exit 2
          fi
      - name: Link the code and the data
        run: |
          links=()
          while IFS= read -r folder; do
            folder="${folder%$'\r'}"
            if [ "$MODE" = reproduce ] && [ -n "$folder" ]; then links+=(--data "$folder"); fi
          done <<< "$DATA"
          ictal init . "${links[@]}"
      - name: Reproduce
        # Up to the report, since a pull request must not move the champion.
        run: |
          if [ "$MODE" != reproduce ]; then exit 0; fi
          count() { dvc stage list --name-only | grep --count "^$1@" || true; }
          if [ -n "$DATA" ] || [ "$(count ingest)" = "$(count simulate)" ]; then
            dvc repro report
          else
            echo "No data is linked, as on a fork, so the committed results are gated." |
              tee --append "$GITHUB_STEP_SUMMARY"
          fi
      - name: Gate
        run: ictal gate --against "$(git merge-base "$BASE" HEAD)" > "$RUNNER_TEMP/gate.md"
      - name: Post the table
        if: ${{ !cancelled() }}
        env:
          GH_TOKEN: ${{ github.token }}
          NUMBER: ${{ github.event.pull_request.number }}
        run: |
          if [ -s "$RUNNER_TEMP/gate.md" ]; then
            cat "$RUNNER_TEMP/gate.md" >> "$GITHUB_STEP_SUMMARY"
            gh pr comment "$NUMBER" --body-file "$RUNNER_TEMP/gate.md" --edit-last --create-if-none ||
              echo "A fork's token cannot comment. The table is in this job's summary."
          fi
