"""Give each name of a law an identifier that is legal and free in the target language."""

import keyword
import re
import unicodedata
from collections.abc import Callable, Iterable

from psp_control.psp.formula.latex import GREEK
from psp_control.psp.formula.nodes import FUNCTIONS

_C_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char class compl concept
    const const_cast consteval constexpr constinit continue decltype default delete do double
    dynamic_cast else enum explicit export extern false float for friend goto if inline int long
    mutable namespace new noexcept not not_eq nullptr operator or or_eq private protected public
    register reinterpret_cast requires restrict return short signed sizeof static static_assert
    static_cast std struct switch template this thread_local throw true try typedef typeid typename
    typeof typeof_unqual union unsigned using virtual void volatile while xor xor_eq
"""
_C_MATH = """
    acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh drem erf erfc exp exp10 exp2
    expm1 fabs fadd fdim fdiv finite floor fma fmax fmin fmod fmul frexp fsub gamma hypot ilogb
    isinf isnan j0 j1 jn ldexp lgamma llrint llround log log10 log1p log2 logb lrint lround modf nan
    nearbyint nextafter nexttoward pow pow10 remainder remquo rint round roundeven scalb scalbln
    scalbn signbit significand sin sincos sinh sqrt tan tanh tgamma trunc y0 y1 yn
    cabs cacos cacosh carg casin casinh catan catanh ccos ccosh cexp cimag clog conj cpow cproj
    creal csin csinh csqrt ctan ctanh
"""
_C_LIBRARY = """
    BUFSIZ EOF FILE I INFINITY NAN NULL abort access alarm alloca assert atexit atof atoi atol bcmp
    bcopy bsearch bzero calloc clearerr clock close complex ctime div dup errno exit fclose feof
    ferror fflush ffs fgetc fgets fileno fopen fork fpclassify fprintf fputc fputs fread free fscanf
    fseek ftell fwrite getc getchar getenv getline gets i386 index kill labs ldiv link linux llabs
    main malloc math_errhandling nice open pause perror pipe printf putc putchar puts qsort raise
    rand random read realloc remove rename rewind rindex scanf select signal signgam sleep snprintf
    sprintf srand sscanf stderr stdin stdout sync system time tolower toupper unix wait write
    isalnum isalpha isascii isblank iscntrl isdigit isfinite isgraph isgreater isgreaterequal isless
    islessequal islessgreater islower isnormal isprint ispunct isspace isunordered isupper isxdigit
    memchr memcmp memcpy memmove memset strcat strchr strcmp strcpy strdup strlen strncat strncmp
    strncpy strstr double_t float_t fpos_t off_t size_t ssize_t va_list wchar_t
    M_E M_LOG2E M_LOG10E M_LN2 M_LN10 M_PI M_PI_2 M_PI_4 M_1_PI M_2_PI M_2_SQRTPI M_SQRT2 M_SQRT1_2
    HUGE HUGE_VAL HUGE_VALF HUGE_VALL MAXFLOAT FP_INFINITE FP_NAN FP_NORMAL FP_SUBNORMAL FP_ZERO
"""
_C_RESERVED = frozenset(
    f"{_C_KEYWORDS} {_C_LIBRARY}".split()
    + [name + suffix for name in _C_MATH.split() for suffix in ("", "f", "l")]
)
_MATLAB_WORDS = """
    break case catch classdef continue do else elseif end end_try_catch end_unwind_protect
    endarguments endclassdef endenumeration endevents endfor endfunction endif endmethods endparfor
    endproperties endspmd endswitch endwhile for function global if otherwise parfor persistent
    return spmd switch try until unwind_protect unwind_protect_cleanup while arguments
    Inf NaN double isfinite isnan mod nargin nargout size varargin varargout zeros
"""
_MATLAB_RESERVED = frozenset({*_MATLAB_WORDS.split(), *FUNCTIONS} - {"clip", "wrap"})  # written out
_PYTHON_WORDS = ("np", "sp", "inputs", "commands", "controls", "Controller", *keyword.kwlist)
_PLAIN = re.compile(r"(?!psp_|PSP_)[A-Za-z][A-Za-z0-9_]*")  # psp_ starts our own helpers
_LONGEST = 50  # characters; MATLAB and C99 both stop telling names apart at 63


def is_free_in_c(name: str) -> bool:
    return bool(_PLAIN.fullmatch(name)) and name not in _C_RESERVED and len(name) < 64


def is_free_in_matlab(name: str) -> bool:
    return bool(_PLAIN.fullmatch(name)) and name not in _MATLAB_RESERVED and len(name) < 64


def is_free_in_python(name: str) -> bool:
    return name.isidentifier() and not name.startswith(("_", "psp_")) and name not in _PYTHON_WORDS


def identifiers(names: Iterable[str], is_free: Callable[[str], bool]) -> dict[str, str]:
    """A free name stays as it is. Any other is spelt in ASCII, and gets a _ if that is taken."""
    chosen = {name: name if is_free(name) else "" for name in names}
    for name in [name for name, identifier in chosen.items() if not identifier]:
        stem = candidate = in_ascii(name)
        attempt = 0
        while not is_free(candidate) or candidate in chosen.values():
            attempt += 1
            candidate = f"{stem}_{attempt if attempt > 1 else ''}"
        chosen[name] = candidate
    return chosen


def in_ascii(name: str) -> str:
    letters = [GREEK.get(c, c) for c in unicodedata.normalize("NFKD", name)]
    spelt = "".join(
        c if c.isascii() else f"u{ord(c):04x}" for c in letters if not unicodedata.combining(c[0])
    )
    spelt = re.sub(r"\W", "_", spelt)[:_LONGEST]
    return spelt if _PLAIN.fullmatch(spelt) else f"x{spelt}"
