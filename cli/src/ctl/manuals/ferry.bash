# shellcheck shell=bash
# Completes ferry's options, and the targets of the makefile that -C and -f lead to.

_ferry() {
    local word=$2 before=$3 choices place=() index
    # bash splits --option=value at the sign.
    [ "$before" != = ] || before=${COMP_WORDS[COMP_CWORD - 2]}
    case $before in
    # @OPTIONS@
    *)
        for ((index = 1; index + 1 < COMP_CWORD; index++)); do
            [[ ${COMP_WORDS[index]} != -[CfIm] ]] || place+=("${COMP_WORDS[index]}" "${COMP_WORDS[index + 1]/#\~/$HOME}")
        done
        if [[ $word = -* ]]; then
            choices="@NAMES@"
        else
            # shellcheck disable=SC2016
            choices=$("$1" "${place[@]}" -V '${.ALLTARGETS:N.*}' 2>/dev/null </dev/null)
        fi
        ;;
    esac
    # Not compgen -W, which would expand a target named $(command).
    local choice all
    read -rd '' -a all <<<"$choices"
    COMPREPLY=()
    for choice in "${all[@]}"; do
        [[ $choice != "$word"* ]] || COMPREPLY+=("$choice")
    done
}

complete -o default -o filenames -F _ferry ferry
