# Completes ferry's options, and the targets of the makefile that -C and -f lead to.

function __ferry_targets
    set -l typed (commandline -opc)
    set -l place
    for index in (seq (count $typed))
        if contains -- $typed[$index] -C -f -I -m; and set -q typed[(math $index + 1)]
            set -a place $typed[$index] (string replace -r '^~' $HOME -- $typed[(math $index + 1)])
        end
    end
    $typed[1] $place -V '${.ALLTARGETS:N.*}' 2>/dev/null </dev/null | string split -n ' '
end

complete -c ferry -f -a '(__ferry_targets)' -d target
# @OPTIONS@
