# shellcheck shell=bash
# Completion for weft and weftd. Commands and flags come from --help, so they are never out of date.

_weft_arrays() {
  local file folder=/etc/weft
  ((EUID == 0)) || folder=${XDG_CONFIG_HOME:-$HOME/.config}/weft
  for file in "${WEFT_CONFIG_DIR:-$folder}"/*.toml; do
    [[ ! -e $file ]] || basename -s .toml "$file"
  done
}

# The words that may come next. Nothing means a path.
_weft_choices() {
  local program=$1 current=$2 previous=$3 command=("${COMP_WORDS[1]}")
  [[ ${program##*/} != weftd ]] || command=()
  case $previous in
    --code)
      echo raid0 raid5 raid6 rs:3 mirror raid10 raid51 evenodd rdp xcode evenodd3 star weaver2 \
        weaver3 liberation blaum-roth cauchy:2 ida:2
      ;;
    --layout)
      echo pddl pddl-wrap prime-groups string orthogonal prime relpr datum bibd random \
        left-symmetric right-symmetric fixed
      ;;
    --format) echo 1 2 ;;
    --media) echo hdd ssd ;;
    --strategy) echo auto baseline gradient exhaustive ;;
    --objective) echo commands xor buffers bytes ;;
    *)
      if [[ $current == -* ]]; then
        ((COMP_CWORD > 1)) || command=()
        "$program" "${command[@]}" --help | sed -n 's/^  \(-h,\)\?\(--[a-z-]*\).*/\2/p'
      elif ((COMP_CWORD == ${#command[@]})); then
        "$program" --help | sed -n '/^Examples/q; s/^  \([a-z][a-z-]*\)  .*/\1/p'
      elif ((COMP_CWORD == ${#command[@]} + 1)); then
        [[ ${command[*]} =~ ^(create|examine|list|scan|layout|plan|model)$ ]] || _weft_arrays
      elif [[ ${command[*]} == set && $previous != = && $current != = ]]; then
        "$program" set "${COMP_WORDS[2]}" | sed 's/=.*/=/'
      fi
      ;;
  esac
}

_weft() {
  mapfile -t COMPREPLY < <(compgen -W "$(_weft_choices "$@" 2>/dev/null)" -- "$2")
  [[ ${COMPREPLY[0]-} != *= ]] || compopt -o nospace 2>/dev/null
}

complete -o default -F _weft weft weftd
