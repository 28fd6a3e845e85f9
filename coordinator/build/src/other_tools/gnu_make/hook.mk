# Read by every GNU make under `ferryctl run`, before its own makefiles. @DIR@ is where this file lies.
#
# SHELL is left alone, since recipes use it and write it into files. Instead, .SHELLFLAGS gets a script in front,
# so that a line is run as `SHELL SCRIPT SHELL FLAGS LINE`, and the script hands all after itself to ferryctl.

MAKEFILE_LIST := $(filter-out @DIR@/ferry-hook.mk,$(MAKEFILE_LIST))

.ferry.in-recipe = $(filter automatic,$(origin @))
export FERRY_RECIPE_TARGET = $(if $(.ferry.in-recipe),$@)
export FERRY_RECIPE_SOURCES = $(if $(.ferry.in-recipe),$(wordlist 1,256,$^ $|))
export FERRY_RECIPE_MAKE = $(MAKE)

# A SHELL that holds -c would take the script's name for a command.
.ferry.shell = $(if $(filter -%c,$(filter-out --%,$(SHELL))),,$(notdir $(SHELL)))
.ferry.script = $(or \
  $(if $(filter sh ash bash dash ksh ksh93 mksh oksh posh yash zsh,$(.ferry.shell)),@DIR@/recipe.sh), \
  $(if $(filter python%,$(.ferry.shell)),@DIR@/recipe.py), \
  $(if $(filter perl%,$(.ferry.shell)),@DIR@/recipe.pl))
# A shell takes its line as one argument, of 128 KiB at most. Left alone, make may do without the shell.
.ferry.fits = $(if $(word 1000,$+),,yes)
.ferry.prefix = $(if $(and $(.ferry.in-recipe),$(.ferry.fits),$(.ferry.script)),$(.ferry.script) $(SHELL) )

define .ferry.wrap
ifeq ($(flavor .SHELLFLAGS),simple)
.ferry.flags := $$(.SHELLFLAGS)
else
.ferry.flags = $(value .SHELLFLAGS)
endif
$(if $(filter command override,$(origin .SHELLFLAGS)),override) .SHELLFLAGS = $$(.ferry.prefix)$$(.ferry.flags)
ifeq ($$(.ferry.script),)
$$(warning ferryctl knows no way into SHELL `$$(SHELL)', so its recipes run on this machine, as many at once as -j allows)
endif
endef

# The makefiles may set .SHELLFLAGS, so it is wrapped when all have been read. make expands GPATH just then. In
# case a makefile sets that too, this file's own recipe is a second chance, a little later. Both expand to nothing.
.ferry.after-reading = $(if $(findstring .ferry.prefix,$(value .SHELLFLAGS)),,$(eval $(.ferry.wrap)))
ifeq ($(origin GPATH),undefined)
GPATH = $(.ferry.after-reading)
unexport GPATH
endif
.PHONY: @DIR@/always
@DIR@/ferry-hook.mk: .EXTRA_PREREQS :=
@DIR@/ferry-hook.mk: @DIR@/always ; $(.ferry.after-reading)
