//! The variables and rules that GNU make starts with.

use super::variables::{Origin, Variables};

pub(super) const SUFFIXES: &str = ".out .a .ln .o .c .cc .C .cpp .p .f .F .m .r .y .l .ym .yl .s .S .mod .sym .def .h \
    .info .dvi .tex .texinfo .texi .txinfo .w .ch .web .sh .elc .el";

const PROGRAMS: &[(&str, &str)] = &[
    ("AR", "ar"),
    ("AS", "as"),
    ("CC", "cc"),
    ("CO", "co"),
    ("CPP", "$(CC) -E"),
    ("CTANGLE", "ctangle"),
    ("CWEAVE", "cweave"),
    ("CXX", "g++"),
    ("F77", "$(FC)"),
    ("FC", "f77"),
    ("GET", "get"),
    ("LD", "ld"),
    ("LEX", "lex"),
    ("LINT", "lint"),
    ("M2C", "m2c"),
    ("MAKEINFO", "makeinfo"),
    ("OBJC", "cc"),
    ("PC", "pc"),
    ("RM", "rm -f"),
    ("TANGLE", "tangle"),
    ("TEX", "tex"),
    ("TEXI2DVI", "texi2dvi"),
    ("WEAVE", "weave"),
    ("YACC", "yacc"),
];

const COMMANDS: &[(&str, &str)] = &[
    (".LIBPATTERNS", "lib%.so lib%.a"),
    ("ARFLAGS", "-rv"),
    ("CHECKOUT,v", "+$(if $(wildcard $@),,$(CO) $(COFLAGS) $< $@)"),
    ("COFLAGS", ""),
    ("COMPILE.C", "$(COMPILE.cc)"),
    ("COMPILE.F", "$(FC) $(FFLAGS) $(CPPFLAGS) $(TARGET_ARCH) -c"),
    ("COMPILE.S", "$(CC) $(ASFLAGS) $(CPPFLAGS) $(TARGET_MACH) -c"),
    ("COMPILE.c", "$(CC) $(CFLAGS) $(CPPFLAGS) $(TARGET_ARCH) -c"),
    ("COMPILE.cc", "$(CXX) $(CXXFLAGS) $(CPPFLAGS) $(TARGET_ARCH) -c"),
    ("COMPILE.cpp", "$(COMPILE.cc)"),
    ("COMPILE.def", "$(M2C) $(M2FLAGS) $(DEFFLAGS) $(TARGET_ARCH)"),
    ("COMPILE.f", "$(FC) $(FFLAGS) $(TARGET_ARCH) -c"),
    ("COMPILE.m", "$(OBJC) $(OBJCFLAGS) $(CPPFLAGS) $(TARGET_ARCH) -c"),
    ("COMPILE.mod", "$(M2C) $(M2FLAGS) $(MODFLAGS) $(TARGET_ARCH)"),
    ("COMPILE.p", "$(PC) $(PFLAGS) $(CPPFLAGS) $(TARGET_ARCH) -c"),
    ("COMPILE.r", "$(FC) $(FFLAGS) $(RFLAGS) $(TARGET_ARCH) -c"),
    ("COMPILE.s", "$(AS) $(ASFLAGS) $(TARGET_MACH)"),
    ("F77FLAGS", "$(FFLAGS)"),
    ("LEX.l", "$(LEX) $(LFLAGS) -t"),
    ("LEX.m", "$(LEX) $(LFLAGS) -t"),
    ("LINK.C", "$(LINK.cc)"),
    ("LINK.F", "$(FC) $(FFLAGS) $(CPPFLAGS) $(LDFLAGS) $(TARGET_ARCH)"),
    ("LINK.S", "$(CC) $(ASFLAGS) $(CPPFLAGS) $(LDFLAGS) $(TARGET_MACH)"),
    ("LINK.c", "$(CC) $(CFLAGS) $(CPPFLAGS) $(LDFLAGS) $(TARGET_ARCH)"),
    ("LINK.cc", "$(CXX) $(CXXFLAGS) $(CPPFLAGS) $(LDFLAGS) $(TARGET_ARCH)"),
    ("LINK.cpp", "$(LINK.cc)"),
    ("LINK.f", "$(FC) $(FFLAGS) $(LDFLAGS) $(TARGET_ARCH)"),
    ("LINK.m", "$(OBJC) $(OBJCFLAGS) $(CPPFLAGS) $(LDFLAGS) $(TARGET_ARCH)"),
    ("LINK.o", "$(CC) $(LDFLAGS) $(TARGET_ARCH)"),
    ("LINK.p", "$(PC) $(PFLAGS) $(CPPFLAGS) $(LDFLAGS) $(TARGET_ARCH)"),
    ("LINK.r", "$(FC) $(FFLAGS) $(RFLAGS) $(LDFLAGS) $(TARGET_ARCH)"),
    ("LINK.s", "$(CC) $(ASFLAGS) $(LDFLAGS) $(TARGET_MACH)"),
    ("LINT.c", "$(LINT) $(LINTFLAGS) $(CPPFLAGS) $(TARGET_ARCH)"),
    ("OUTPUT_OPTION", "-o $@"),
    ("PREPROCESS.F", "$(FC) $(FFLAGS) $(CPPFLAGS) $(TARGET_ARCH) -F"),
    ("PREPROCESS.S", "$(CPP) $(CPPFLAGS)"),
    ("PREPROCESS.r", "$(FC) $(FFLAGS) $(RFLAGS) $(TARGET_ARCH) -F"),
    ("YACC.m", "$(YACC) $(YFLAGS)"),
    ("YACC.y", "$(YACC) $(YFLAGS)"),
];

const POSIX_VARIABLES: &[(&str, &str)] = &[
    (".SHELLFLAGS", "-ec"),
    ("ARFLAGS", "-rv"),
    ("CC", "c99"),
    ("CFLAGS", "-O1"),
    ("FC", "fort77"),
    ("FFLAGS", "-O1"),
    ("SCCSGETFLAGS", "-s"),
];

/// Pattern rules that no suffix rule could say: the target, the sources, whether it is terminal, and the recipe.
pub(super) const PATTERN_RULES: &[(&str, &str, bool, &str)] = &[
    ("(%)", "%", false, "$(AR) $(ARFLAGS) $@ $<"),
    ("%.out", "%", false, "@rm -f $@ \n cp $< $@"),
    ("%.c", "%.w %.ch", false, "$(CTANGLE) $^ $@"),
    ("%.tex", "%.w %.ch", false, "$(CWEAVE) $^ $@"),
    ("%", "%,v", true, "$(CHECKOUT,v)"),
    ("%", "RCS/%,v", true, "$(CHECKOUT,v)"),
    ("%", "RCS/%", true, "$(CHECKOUT,v)"),
    ("%", "s.%", true, "$(GET) $(GFLAGS) $(SCCS_OUTPUT_OPTION) $<"),
    ("%", "SCCS/s.%", true, "$(GET) $(GFLAGS) $(SCCS_OUTPUT_OPTION) $<"),
];

/// The recipe that makes a file with the suffix `to` from one with `from`. `to` may be empty.
pub(super) fn suffix_recipe(from: &str, to: &str) -> Option<String> {
    let language = || &from[1..];
    Some(match (from, to) {
        (".o" | ".s" | ".S" | ".c" | ".cc" | ".C" | ".cpp" | ".f" | ".F" | ".m" | ".p" | ".r", "") => {
            format!("$(LINK.{}) $^ $(LOADLIBES) $(LDLIBS) -o $@", language())
        }
        (".c" | ".cc" | ".C" | ".cpp" | ".f" | ".F" | ".m" | ".p" | ".r", ".o") => {
            format!("$(COMPILE.{}) $(OUTPUT_OPTION) $<", language())
        }
        (".s" | ".S" | ".mod", ".o") | (".def", ".sym") => format!("$(COMPILE.{}) -o $@ $<", language()),
        (".F" | ".r", ".f") => format!("$(PREPROCESS.{}) $(OUTPUT_OPTION) $<", language()),
        _ => other_suffix_recipe(from, to)?.to_owned(),
    })
}

fn other_suffix_recipe(from: &str, to: &str) -> Option<&'static str> {
    Some(match (from, to) {
        (".mod", "") => "$(COMPILE.mod) -o $@ -e $@ $^",
        (".sh", "") => "cat $< >$@ \n chmod a+x $@",
        (".S", ".s") => "$(PREPROCESS.S) $< > $@",
        (".c", ".ln") => "$(LINT.c) -C$* $<",
        (".y", ".ln") => "$(YACC.y) $< \n $(LINT.c) -C$* y.tab.c \n $(RM) y.tab.c",
        (".l", ".ln") => "@$(RM) $*.c\n $(LEX.l) $< > $*.c\n$(LINT.c) -i $*.c -o $@\n $(RM) $*.c",
        (".y", ".c") => "$(YACC.y) $< \n mv -f y.tab.c $@",
        (".ym", ".m") => "$(YACC.m) $< \n mv -f y.tab.c $@",
        (".l", ".c") => "@$(RM) $@ \n $(LEX.l) $< > $@",
        (".lm", ".m") => "@$(RM) $@ \n $(LEX.m) $< > $@",
        (".l", ".r") => "$(LEX.l) $< > $@ \n mv -f lex.yy.r $@",
        (".tex", ".dvi") => "$(TEX) $<",
        (".texinfo" | ".texi" | ".txinfo", ".info") => "$(MAKEINFO) $(MAKEINFO_FLAGS) $< -o $@",
        (".texinfo" | ".texi" | ".txinfo", ".dvi") => "$(TEXI2DVI) $(TEXI2DVI_FLAGS) $<",
        (".w", ".c") => "$(CTANGLE) $< - $@",
        (".w", ".tex") => "$(CWEAVE) $< - $@",
        (".web", ".p") => "$(TANGLE) $<",
        (".web", ".tex") => "$(WEAVE) $<",
        _ => return None,
    })
}

pub(super) fn define_variables(variables: &mut Variables) {
    for (name, value) in PROGRAMS.iter().chain(COMMANDS) {
        variables.set(name.as_bytes(), value.as_bytes(), true, Origin::Default);
    }
}

/// For `-R` in a makefile's `MAKEFLAGS`.
pub(super) fn undefine_variables(variables: &mut Variables) {
    for (name, _) in PROGRAMS.iter().chain(COMMANDS) {
        variables.undefine(name.as_bytes(), Origin::Default);
    }
}

pub(super) fn define_posix_variables(variables: &mut Variables) {
    for (name, value) in POSIX_VARIABLES {
        variables.set(name.as_bytes(), value.as_bytes(), false, Origin::Default);
    }
}
