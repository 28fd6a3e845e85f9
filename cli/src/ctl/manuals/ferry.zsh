#compdef ferry
# Completes ferry's options, and the targets of the makefile that -C and -f lead to.

_ferry_targets() {
    local -a place targets
    local index
    for ((index = 2; index + 1 < CURRENT; index++)); do
        [[ $typed[index] != -[CfIm] ]] || place+=($typed[index] ${${(Q)typed[index + 1]}/#\~/$HOME})
    done
    targets=($($typed[1] $place -V '${.ALLTARGETS:N.*}' 2>/dev/null </dev/null))
    compadd -a targets
}

local -a typed=($words) options
options=(
    # @OPTIONS@
)
_arguments -s $options '*:target:_ferry_targets'
