# shellcheck shell=bash
# Starts the rig's parts from a script. Sourcing it makes the folder $work; at exit all is stopped and removed.

scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=$(mktemp -d "${TMPDIR:-/tmp}/pointsman-XXXXXX")
# PostgreSQL, as nobody, has to pass through it.
chmod 711 "$work"
started_pids=()
started_names=()

say() { printf '\n== %s\n' "$*"; }

die() {
  echo "error: $*" >&2
  exit 1
}

part() { "$scripts/install-rig" --which "$1"; }

# A port is chosen before it is bound, so each run locks a block of its own. The blocks lie below the tests' ports, and
# below those that kernels give to outgoing connections.
claim_port_block() {
  local file block first=$RANDOM
  for ((block = first; block < first + 90; block++)); do
    next_port=$((11000 + block % 90 * 100))
    file=${TMPDIR:-/tmp}/pointsman-ports-$next_port.lock
    [[ -e $file ]] || (umask 022 && : >"$file") || continue
    exec 8<"$file"
    flock -n 8 && return
  done
  die "other runs hold all of the rig's ports"
}

# Sets each named variable to a free port.
free_ports() {
  local variable
  [[ -n ${next_port:-} ]] || claim_port_block
  for variable; do
    while next_port=$((next_port + 1)) && (: <"/dev/tcp/127.0.0.1/$next_port") 2>/dev/null; do :; done
    printf -v "$variable" %s "$next_port"
  done
}

# start NAME COMMAND...: runs it in the background, with its output in $work/NAME.log.
start() {
  local name=$1
  shift
  # So that it ends even if this script is killed.
  if command -v setpriv >/dev/null; then set -- setpriv --pdeathsig KILL "$@"; fi
  "$@" </dev/null >"$work/$name.log" 2>&1 &
  started_pids+=($!)
  started_names+=("$name")
}

# wait_for WHAT COMMAND...: until it succeeds, for as long as all that was started is running.
wait_for() {
  local what=$1 deadline=$((SECONDS + 180)) i
  shift
  until "$@" >/dev/null 2>&1; do
    for i in "${!started_pids[@]}"; do
      kill -0 "${started_pids[i]}" 2>/dev/null || die "${started_names[i]} has stopped"
    done
    ((SECONDS < deadline)) || die "gave up waiting for $what"
    sleep 0.2
  done
}

local_curl() { curl --disable --silent --noproxy '*' --max-time 30 "$@"; }

# Last started, first stopped: the API server does not end once etcd is gone.
stop_all() {
  local status=$? i tries signal
  trap '' INT TERM HUP PIPE
  set +e +o pipefail
  for ((i = ${#started_pids[@]} - 1; i >= 0; i--)); do
    if ((status == 1)); then
      echo "---- ${started_names[i]}"
      tail -n 8 "$work/${started_names[i]}.log" | cut -c1-300
    fi >&2
    # The id of one that has ended may be another process's by now.
    jobs -pr | grep -qx "${started_pids[i]}" || continue
    signal=TERM
    [[ ${started_names[i]} != postgres ]] || signal=INT
    kill "-$signal" "${started_pids[i]}" 2>/dev/null
    for ((tries = 0; tries < 40; tries++)); do
      kill -0 "${started_pids[i]}" 2>/dev/null || break
      sleep 0.05
    done
    { ((tries < 40)) || kill -KILL "${started_pids[i]}"; wait "${started_pids[i]}"; } 2>/dev/null
  done
  rm -rf "$work"
  exit "$status"
}
trap stop_all EXIT
trap 'exit 130' INT
trap 'exit 143' TERM HUP

random_token() { od -An -N24 -tx1 /dev/urandom | tr -d ' \n'; }

# Points KUBECONFIG at a new API server, and KUBECTL at its client.
start_cluster() {
  local dir=$work/cluster client_port peer_port api_port token
  mkdir -m 700 "$dir"
  free_ports client_port peer_port api_port
  local clients=http://127.0.0.1:$client_port peers=http://127.0.0.1:$peer_port
  token=$(random_token)
  echo "$token,admin,admin,system:masters" >"$dir/tokens.csv"
  openssl genrsa -out "$dir/sa.key" 2048 2>/dev/null
  start etcd "$(part etcd)" --data-dir "$dir/etcd" --unsafe-no-fsync --log-level error \
    --listen-client-urls "$clients" --advertise-client-urls "$clients" \
    --listen-peer-urls "$peers" --initial-advertise-peer-urls "$peers" --initial-cluster "default=$peers"
  start kube-apiserver "$(part kube-apiserver)" --etcd-servers "$clients" --cert-dir "$dir" \
    --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --secure-port "$api_port" --endpoint-reconciler-type none \
    --service-cluster-ip-range 10.96.0.0/16 --token-auth-file "$dir/tokens.csv" --authorization-mode RBAC \
    --disable-admission-plugins ServiceAccount --service-account-issuer https://localhost \
    --service-account-key-file "$dir/sa.key" --service-account-signing-key-file "$dir/sa.key"

  KUBECTL=$(part kubectl)
  export KUBECONFIG=$dir/kubeconfig KUBECACHEDIR=$dir/cache KUBERC=off
  cat >"$KUBECONFIG" <<YAML
apiVersion: v1
kind: Config
current-context: rig
clusters: [{name: rig, cluster: {server: "https://127.0.0.1:$api_port", certificate-authority: "$dir/apiserver.crt"}}]
users: [{name: rig, user: {token: "$token"}}]
contexts: [{name: rig, context: {cluster: rig, user: rig}}]
YAML
  wait_for "the API server" local_curl --fail --cacert "$dir/apiserver.crt" \
    --header "Authorization: Bearer $token" "https://127.0.0.1:$api_port/readyz"
}

kubectl() { "$KUBECTL" "$@"; }

# Points POINTSMAN_DATABASE_URL at a new PostgreSQL.
start_postgres() {
  local dir=$work/postgres bin port password as_owner=(env)
  bin=$(dirname "$(part postgres)")
  password=$(random_token)
  free_ports port
  mkdir -m 700 "$dir"
  echo "$password" >"$dir/password"
  if ((EUID == 0)); then
    chown -R 65534:65534 "$dir"
    as_owner=(setpriv --reuid 65534 --regid 65534 --clear-groups --pdeathsig QUIT env --chdir=/)
  fi
  "${as_owner[@]}" "$bin/initdb" --no-sync --auth scram-sha-256 --username postgres --pwfile "$dir/password" \
    --encoding UTF8 --no-locale "$dir/data" >/dev/null ||
    die "cannot set up PostgreSQL; as root, POINTSMAN_RIG_CACHE and TMPDIR must be folders that all can enter"
  start postgres "${as_owner[@]}" "$bin/postgres" -D "$dir/data" -h 127.0.0.1 -p "$port" -k '' -F
  export POINTSMAN_DATABASE_URL=postgres://postgres:$password@127.0.0.1:$port/postgres
}

# Starts $POINTSMAN_BIN as the operator, and sets POINTSMAN_API and OPERATOR_PID.
start_operator() {
  local port
  free_ports port
  local listen=${POINTSMAN_LISTEN:-127.0.0.1:$port}
  start operator "$POINTSMAN_BIN" operator --listen "$listen"
  # shellcheck disable=SC2034 # for the caller
  OPERATOR_PID=$!
  export POINTSMAN_API=http://$listen
  wait_for "the operator" local_curl --fail "$POINTSMAN_API/readyz"
}

# Starts an engine's agent and proxy, and sets ENGINE_HTTP, ENGINE_HTTPS, ENGINE_EGRESS, ENGINE_METRICS and ENGINE_AGENT.
start_gateway() {
  local engine=$1 dir=$work/$1 prefix http https egress check control probes metrics
  prefix=$(tr '[:lower:]' '[:upper:]' <<<"$engine")
  free_ports http https egress check control probes metrics
  printf -v "${prefix}_METRICS" %s "127.0.0.1:$metrics"
  printf -v "${prefix}_HTTP" %s "127.0.0.1:$http"
  printf -v "${prefix}_HTTPS" %s "127.0.0.1:$https"
  printf -v "${prefix}_EGRESS" %s "127.0.0.1:$egress"
  printf -v "${prefix}_AGENT" %s "127.0.0.1:$probes"
  local agent=("$POINTSMAN_BIN" agent --engine "$engine" --identity "$engine" --run-dir "$dir"
    --http-listen "127.0.0.1:$http" --https-listen "127.0.0.1:$https" --egress-listen "127.0.0.1:$egress"
    --check-listen "127.0.0.1:$check" --control-listen "127.0.0.1:$control" --listen "127.0.0.1:$probes"
    --metrics-listen "127.0.0.1:$metrics")
  if [[ $engine != native ]]; then
    mkdir -m 700 "$dir"
    "${agent[@]}" --init
  fi
  case $engine in
    caddy)
      start caddy env XDG_DATA_HOME="$dir/home" XDG_CONFIG_HOME="$dir/home" "$(part caddy)" run \
        --config "$dir/caddy.json" --envfile "$dir/caddy.env"
      ;;
    traefik) start traefik "$(part traefik)" --configFile="$dir/traefik.yaml" ;;
  esac
  start "$engine-agent" "${agent[@]}"
}
