# Read by every GNU make under `ferryctl run`, before its own makefiles. @DIR@ is where this file lies.
#
# SHELL is left alone, since recipes use it and write it into files. Instead, .SHELLFLAGS gets a script in front,
# so that a line is run as `SHELL SCRIPT SHELL FLAGS LINE`, and the script hands all after itself to ferryctl.
# Where that might change what the line does, nothing is put in front, and the recipe is noted as unseen.

MAKEFILE_LIST := $(filter-out @DIR@/ferry-hook.mk,$(MAKEFILE_LIST))

# GNU make 3.81 has no .SHELLFLAGS, and would stop at what follows.
ifneq ($(filter undefine,$(.FEATURES)),)

.ferry.is-defined = $(filter-out undefined,$(origin $1))
.ferry.in-recipe = $(filter automatic,$(origin @))
.ferry.rest = $(wordlist 2,999,$1)
# $(call .ferry.erase,TEXTS,WORDS) takes each of the texts out of the words.
.ferry.erase = $(if $1,$(call .ferry.erase,$(call .ferry.rest,$1),$(subst $(firstword $1),,$2)),$2)

# The answer is a directory for this make, and then `serial` if its goals must be made one after another.
.ferry.greet = $(foreach SHELL,/bin/sh,$(foreach .SHELLFLAGS,-c,$(shell \
  @DIR@/ferryctl --recipe greet @DIR@ $(if $(call .ferry.is-defined,MAKECMDGOALS),$(words $(MAKECMDGOALS)),0))))
# GNU make 4.4 would expand the command line's variables for $(shell), before their time. A loop's variable hides each.
.ferry.greet-without = $(if $1,$(foreach $(firstword $1),hidden,$(call .ferry.greet-without,$(call .ferry.rest,$1))),$(.ferry.greet))
.ferry.given := $(foreach .ferry.name,$(filter-out .%,$(.VARIABLES)),$(and \
  $(filter command,$(origin $(.ferry.name))),$(findstring $$,$(value $(.ferry.name))),$(.ferry.name)))
.ferry.greeting := $(call .ferry.greet-without,$(strip $(.ferry.given)))
override undefine .SHELLSTATUS
.ferry.directory := $(filter /%,$(.ferry.greeting))
ifneq ($(filter serial,$(.ferry.greeting)),)
.NOTPARALLEL:
endif

# The way into a shell. All of SHELL runs twice, so each of its words must be known to do no harm by that.

.ferry.bourne := sh ash dash bash ksh ksh93 mksh oksh posh yash zsh
.ferry.bourne-options := --noprofile --norc --posix errexit extglob globstar inherit_errexit nounset nullglob pipefail xtrace
.ferry.is-option = $(or $(filter $(.ferry.bourne-options),$1),$(and $(filter -%,$1),$(if $(call .ferry.erase,- C E O T a e f o u v x,$1),,yes)))
.ferry.past-assignments = $(if $(or $(findstring =,$(firstword $1)),$(filter env %/env,$(firstword $1))),$(call .ferry.past-assignments,$(call .ferry.rest,$1)),$1)
# The script is not to be traced, nor to read the start-up files that the line's own shell will.
.ferry.bourne-script = $(if $(strip $(foreach .ferry.word,$2,$(if $(call .ferry.is-option,$(.ferry.word)),,no))),,$(strip \
  $(if $(filter bash,$1),-p) $(if $(filter zsh,$1),-f) +xv @DIR@/$(if $(filter sh ash dash bash,$1),recipe.sh,recipe.ksh)))
.ferry.script-for = $(or \
  $(if $(filter $(.ferry.bourne),$1),$(call .ferry.bourne-script,$1,$2)), \
  $(if $(filter python%,$1),$(if $(filter-out -B -u,$2),,@DIR@/recipe.py)), \
  $(if $(filter perl%,$1),$(if $(filter-out -w,$2),,@DIR@/recipe.pl)))
.ferry.script-of = $(call .ferry.script-for,$(notdir $(firstword $1)),$(call .ferry.rest,$1))
# A SHELL that prints when it is expanded, as for tracing, would print more often.
.ferry.shell-speaks = $(findstring warning ,$(value SHELL))$(findstring info ,$(value SHELL))
.ferry.script = $(if $(.ferry.shell-speaks),,$(call .ferry.script-of,$(call .ferry.past-assignments,$(SHELL))))

# Long lines. A shell takes its line as one argument, of 128 KiB at most, and left alone make may do without the
# shell. The line cannot be seen from here, so the lists that it might hold are measured, a word for each byte.

.ferry.bytes := / . _ - 0 1 2 3 4 5 6 7 8 9 a b c d e f g h i j k l m n o p q r s t u v w x y z \
  A B C D E F G H I J K L M N O P Q R S T U V W X Y Z
.ferry.spread = $(if $1,$(call .ferry.spread,$(call .ferry.rest,$1),$(subst $(firstword $1),$(firstword $1) ,$2)),$2)
.ferry.is-longer = $(and $(word 30,$2),$(word $1,$(call .ferry.spread,$(.ferry.bytes),$2)))
.ferry.own-variables = $(filter-out .% FERRY_% MAKEFILE_LIST,$(.VARIABLES))
.ferry.any-longer = $(strip $(foreach .ferry.name,$(.ferry.own-variables),$(and \
  $(word 30,$(value $(.ferry.name))),$(call .ferry.is-longer,$1,$(value $(.ferry.name))),yes)))
# What these give is not known without expanding them, which may have effects.
.ferry.open-ended := (file (foreach (shell (wildcard {file {foreach {shell {wildcard
.ferry.any-unmeasured = $(strip $(foreach .ferry.name,$(.ferry.own-variables),$(and \
  $(filter $(.ferry.open-ended),$(subst $$, ,$(value $(.ferry.name)))), \
  $(filter recursive,$(flavor $(.ferry.name))),$(filter-out default,$(origin $(.ferry.name))),yes)))
.ferry.is-compile = $(and $(filter %.o %.lo %.obj,$@),$(filter %.c %.C %.cc %.cpp %.cxx %.c++ %.m %.s %.S %.f %.F %.f90,$<))
.ferry.is-chore = $(if $(suffix $@)$+,,yes)
.ferry.may-be-long = $(if $(.ferry.is-compile),,$(or \
  $(.ferry.has-long-list),$(filter %clean,$@),$(and $(.ferry.may-have-long-list),$(.ferry.is-chore)), \
  $(call .ferry.is-longer,64000,$+ $|)))

# What each recipe is run with.

.ferry.is-ready :=
.ferry.has-long-list :=
.ferry.may-have-long-list :=
.ferry.why-unseen = $(or $(if $(.ferry.script),,shell),$(if $(.ferry.may-be-long),long))
.ferry.prefix = $(if $(.ferry.in-recipe),$(if $(.ferry.why-unseen),,$(.ferry.script) $(SHELL) ))
.ferry.why-no-prefix = $(or $(if $(.ferry.is-ready),,early),$(.ferry.is-posix),$(.ferry.why-unseen),flags)
.ferry.note = $(if $(.ferry.directory),$(file >>$(.ferry.directory)/unseen,$(.ferry.why-no-prefix) $@))
.ferry.note-if-unseen = $(if $(findstring @DIR@/,$(.SHELLFLAGS)),,$(.ferry.note))
.ferry.labels = $(if $(call .ferry.is-defined,.WORKER_LABELS.$@),$(.WORKER_LABELS.$@),$(if \
  $(call .ferry.is-defined,.WORKER_LABELS),$(.WORKER_LABELS)))

# `recipe.rs` reads these. make expands them once for each recipe that it really runs.
override export FERRY_RECIPE_TARGET = $(if $(.ferry.in-recipe),$@$(.ferry.note-if-unseen))
override export FERRY_RECIPE_SOURCES = $(if $(.ferry.in-recipe),$(wordlist 1,256,$^ $|))
override export FERRY_RECIPE_NEWER = $(if $(.ferry.in-recipe),$(firstword $?))
override export FERRY_RECIPE_GUARDS = $(if $(.ferry.in-recipe),$(filter .NOEXPORT .NOCACHE .PHONY,$^ $|))
override export FERRY_RECIPE_LABELS = $(if $(.ferry.in-recipe),$(.ferry.labels))
override export FERRY_RECIPE_PREFIX = $(.ferry.prefix)
override export FERRY_RECIPE_IFS = $(if $(call .ferry.is-defined,IFS),$(IFS))
override export FERRY_RECIPE_MAKE = $(MAKE)
override export FERRY_RECIPE_DIRECTORY = $(.ferry.directory)

# These lead to the pool, so no `unexport` may take them away.
.ferry.exported := $(filter FERRY_%,$(.VARIABLES)) $(if $(word 2,$(MAKEFILES)),,MAKEFILES)

define .ferry.wrap
ifeq ($(flavor .SHELLFLAGS),simple)
.ferry.flags := $$(.SHELLFLAGS)
else
.ferry.flags = $(value .SHELLFLAGS)
endif
$(if $(filter command override,$(origin .SHELLFLAGS)),override) .SHELLFLAGS = $$(.ferry.prefix)$$(.ferry.flags)
endef

# Under .POSIX, GNU make 4.4 gives -e to the lines without a `-`, but only while .SHELLFLAGS is its own.
.ferry.is-posix = $(and $(filter notintermediate,$(.FEATURES)),$(filter default,$(origin .SHELLFLAGS)),$(filter -ec,$(.SHELLFLAGS)),posix)

define .ferry.prepare
.ferry.is-ready := yes
export $$(.ferry.exported)
.ferry.may-have-long-list := $$(call .ferry.any-longer,16000)
.ferry.has-long-list := $$(if $$(.ferry.may-have-long-list),$$(call .ferry.any-longer,64000))
.ferry.may-have-long-list := $$(or $$(.ferry.may-have-long-list),$$(.ferry.any-unmeasured))
ifneq ($$(.ferry.directory),)
$$(file >$$(.ferry.directory)/makefiles,$$(MAKEFILE_LIST))
$$(if $$(.ferry.is-posix),,$$(eval $$(.ferry.wrap)))
endif
endef

# The makefiles may set .SHELLFLAGS, so it is wrapped when all have been read. make expands GPATH just then. In
# case a makefile sets that too, this file's own recipe is a second chance, a little later. Both expand to nothing.
.ferry.after-reading = $(if $(.ferry.is-ready),,$(eval $(.ferry.prepare)))
ifeq ($(origin GPATH),undefined)
GPATH = $(.ferry.after-reading)
unexport GPATH
endif
.PHONY: @DIR@/always
@DIR@/ferry-hook.mk: .EXTRA_PREREQS :=
@DIR@/ferry-hook.mk: override SHELL := /bin/sh
@DIR@/ferry-hook.mk: @DIR@/always ; $(.ferry.after-reading)

endif
