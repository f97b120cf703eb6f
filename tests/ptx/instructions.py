"""The meaning of each PTX instruction, as C. An opcode that matches no row, with all its modifiers, is an error.

In a row, `{1}` is operand 1 in the type that ends the opcode, and `{1:u32}` is that operand in another type. `$name`
is the group of that name in the row's pattern, or one of the names that `_names` derives from the type.
"""

import functools
import re
from string import Template

INTEGER, FLOAT = r"\.[sub](?:16|32|64)", r"\.f(?:32|64)"
ANY, LOGICAL = r"\.(?:[sub](?:8|16|32|64)|f32|f64|pred)", r"\.(?:b16|b32|b64|pred)"
_LOGIC = {"and": "&", "or": "|", "xor": "^"}
_SIGNS = {"eq": "==", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_ROUNDINGS = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
_TO_WHOLE = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_TESTS = {
    **{name: f"{{1}} {sign} {{2}}" for name, sign in _SIGNS.items()},
    **{f"{name}u": f"({{1}} {sign} {{2}} || {{1}} != {{1}} || {{2}} != {{2}})" for name, sign in _SIGNS.items()},
    "ne": "({1} < {2} || {1} > {2})",
    "neu": "{1} != {2}",
    "num": "({1} == {1} && {2} == {2})",
    "nan": "({1} != {1} || {2} != {2})",
}
_LOW, _HIGH = "($unsigned)({1} * {2})", "($unsigned)(($double){1} * {2} >> $bits)"
_CARRYING = {"add": "{1:$unsigned} + (u128){2:$unsigned}", "sub": "{1:$unsigned} - (u128){2:$unsigned}"}

# These rows give the value of operand 0. Where its type is not the opcode's, that comes first.
_VALUES = {
    f"mov{ANY}": "{1}",
    f"selp{ANY}": "{3:u8} ? {1} : {2}",
    f"add(?:{INTEGER}|{FLOAT})": "{1} + {2}",
    f"sub(?:{INTEGER}|{FLOAT})": "{1} - {2}",
    rf"mul(?:\.lo{INTEGER}|{FLOAT})": "{1} * {2}",
    f"neg(?:{INTEGER}|{FLOAT})": "-{1}",
    rf"mul\.hi{INTEGER}": _HIGH,
    rf"mul\.wide{INTEGER}": ("$double", "($double){1} * {2}"),
    rf"mad\.lo{INTEGER}": "{1} * {2} + {3}",
    rf"mad\.hi{INTEGER}": _HIGH + " + {3}",
    rf"mad\.wide{INTEGER}": ("$double", "($double){1} * {2} + {3:$double}"),
    # A GPU does not trap on a division by zero, so the compiler may make one whose result is not used.
    f"div{INTEGER}": "{2} ? ($double){1} / {2} : -1",
    f"rem{INTEGER}": "{2} ? ($double){1} % {2} : -1",
    f"abs{INTEGER}": "{1} < 0 ? -{1} : {1}",
    f"min{INTEGER}": "{1} < {2} ? {1} : {2}",
    f"max{INTEGER}": "{1} > {2} ? {1} : {2}",
    **{f"{name}{LOGICAL}": f"{{1}} {sign} {{2}}" for name, sign in _LOGIC.items()},
    r"not\.pred": "!{1}",
    f"not{INTEGER}": "~{1}",
    f"shl{INTEGER}": "{2:u32} < $bits ? {1} << {2:u32} : 0",
    f"shr{INTEGER}": "{2:u32} < $bits ? {1} >> {2:u32} : -({1} < 0)",
    r"shf\.l\.wrap\.b32": "((u64){2} << 32 | {1}) << ({3} & 31) >> 32",
    r"shf\.r\.wrap\.b32": "((u64){2} << 32 | {1}) >> ({3} & 31)",
    f"clz{INTEGER}": ("u32", "{1} ? __builtin_clzll({1}) - 64 + $bits : $bits"),
    f"popc{INTEGER}": ("u32", "__builtin_popcountll({1})"),
    f"bfi{INTEGER}": "inserted({1}, {2}, {3:u32}, {4:u32})",
    f"bfe{INTEGER}": "extracted({1}, {2:u32}, {3:u32}, ($type)-1 < 0)",
    r"prmt\.b32": "permuted({1}, {2}, {3})",
    r"dp2a\.lo\.u32\.u32": "({1} & 65535) * ({2} & 255) + ({1} >> 16) * ({2} >> 8 & 255) + {3}",
    f"fma{FLOAT}": "__builtin_fma$f({1}, {2}, {3})",
    f"abs{FLOAT}": "__builtin_fabs$f({1})",
    f"(?P<name>min|max){FLOAT}": "{1} != {1} ? {2} : {2} != {2} ? {1} : __builtin_f$name$f({1}, {2})",
    r"(?P<name>min|max)\.NaN\.f32": "{1} != {1} || {2} != {2} ? {1} + {2} : __builtin_f$name$f({1}, {2})",
    f"copysign{FLOAT}": "__builtin_copysign$f({2}, {1})",
    rf"testp\.finite{FLOAT}": ("u8", "__builtin_isfinite({1})"),
    # The hardware's approximations are within a few units in the last place of these.
    rf"div(?:\.approx|\.full)?{FLOAT}": "{1} / {2}",
    rf"sqrt(?:\.approx)?{FLOAT}": "__builtin_sqrt$f({1})",
    r"rcp\.approx\.ftz\.f64": "upper_word(1 / upper_word({1}))",
    r"rsqrt\.approx\.ftz\.f64": "upper_word(1 / __builtin_sqrt(upper_word({1})))",
    rf"rcp(?:\.approx)?{FLOAT}": "1 / {1}",
    rf"rsqrt\.approx{FLOAT}": "1 / __builtin_sqrt({1})",
    r"ex2\.approx\.f32": "__builtin_exp2f({1})",
    r"lg2\.approx\.f32": "__builtin_log2f({1})",
    r"(?P<name>sin|cos|tanh)\.approx\.f32": "__builtin_$name({1})",
    **{rf"setp\.{name}{ANY}": ("u8", test) for name, test in _TESTS.items()},
    # An integer fills its whole register, which may be wider than its type.
    r"cvt\.(?P<to>[su](?:8|16|32|64))\.[su](?:8|16|32|64)": ("s64", "($to){1}"),
    rf"cvt\.(?P<to>f32|f64){ANY}": ("$to", "{1}"),
    **{rf"cvt\.{name}(?:\.f32\.f32|\.f64\.f64)": f"__builtin_{how}$f({{1}})" for name, how in _TO_WHOLE.items()},
    **{
        rf"cvt\.{name}\.{kind}{bits}\.{source}": (
            "s64",
            f"clamped(__builtin_{how}({{1}}), -(s128){least}ull, {most}ull, {nan}ull)",
        )
        for name, how in _TO_WHOLE.items()
        for bits in (16, 32, 64)
        for kind, least, most in (("s", 2 ** (bits - 1), 2 ** (bits - 1) - 1), ("u", 0, 2**bits - 1))
        for source, nan in (("f32", 2**63 * (bits == 64)), ("f64", 2 ** (bits - 1)))
    },
    r"cvta(?:\.to)?\.(?:global|local|const|param)\.u64": "{1}",
    r"cvta\.shared\.u64": "FROM_SHARED({1})",
    r"cvta\.to\.shared\.u64": "TO_SHARED({1})",
}

# These rows are whole statements. `WAIT` hands control to the machine, which leaves the result in `t->answer`.
_BARRIER = r"(?:bar|barrier)(?:\.cta)?"
_STATEMENTS = {
    rf"{_BARRIER}\.sync(?:\.aligned)?": "{0:zero}WAIT(BARRIER, {line})",
    **{
        rf"{_BARRIER}\.red\.{name}(?:\.aligned)?\.{kind}": "{1:zero}t->offer = {2:u8}; WAIT(BARRIER, {line}) " + result
        for name, kind, result in [
            ("popc", "u32", "{0} = t->answer;"),
            ("or", "pred", "{0} = t->answer > 0;"),
            ("and", "pred", "{0} = t->answer == t->mask;"),
        ]
    },
    r"bar\.warp\.sync": "t->mask = {0:u32}; WAIT(WARP_BARRIER, {line})",
    **{
        rf"shfl\.sync\.{mode}\.b32": (
            f"lane = source_lane({mode.upper()}, t->tid % 32, {{2}}, {{3}}); t->source = lane < 0 ? t->tid % 32 : lane;"
            "t->offer = {1}; t->mask = {4}; {0:flag} = lane >= 0; WAIT(SHUFFLE, {line}) {0} = t->answer;"
        )
        for mode in ("up", "down", "bfly", "idx")
    },
    **{
        rf"vote\.sync\.{name}": f"t->offer = {{1:u8}}; t->mask = {{2:u32}}; WAIT(VOTE, {{line}}) {{0}} = {result};"
        for name, result in [
            (r"ballot\.b32", "t->answer"),
            (r"any\.pred", "t->answer != 0"),
            (r"all\.pred", "t->answer == t->mask"),
            (r"uni\.pred", "!t->answer || t->answer == t->mask"),
        ]
    },
    r"membar\.(?:gl|sys)|fence(?:\.sc|\.acq_rel)?\.(?:gpu|sys)": "t->fence(t);",
    r"membar\.cta|fence(?:\.sc|\.acq_rel)?\.cta": ";",  # Only a barrier orders the threads of a block here.
    "trap": 't->fail(t, {line}, "has trapped");',
    "exit": "EXIT",
    **{
        rf"{name}{'c' * takes}{half}{gives}{INTEGER}": (
            f"sum = {terms}{f' {sign} {{carry}}' * takes}; {{0}} = sum;" + " {carry} = sum >> $bits & 1;" * bool(gives)
        )
        for name, half, sign, terms in [
            ("add", "", "+", _CARRYING["add"]),
            ("sub", "", "-", _CARRYING["sub"]),
            ("mad", r"\.lo", "+", _LOW + " + (u128){3:$unsigned}"),
            ("mad", r"\.hi", "+", _HIGH + " + (u128){3:$unsigned}"),
        ]
        for takes, gives in ((False, r"\.cc"), (True, r"\.cc"), (True, ""))
    },
}

# These give the new value of a cell in memory from its `old` one.
ATOMICS = {
    "add": "{old} + {0}",
    "exch": "{0}",
    "cas": "{old} == {0} ? {1} : {old}",
    "inc": "{old} >= {0} ? 0 : {old} + 1",
    "dec": "{old} == 0 || {old} > {0} ? {0} : {old} - 1",
    "min": "{old} < {0} ? {old} : {0}",
    "max": "{old} > {0} ? {old} : {0}",
    **{name: f"{{old}} {sign} {{0}}" for name, sign in _LOGIC.items()},
}


class UnknownInstructionError(AssertionError):
    """The PTX holds something that has no translation."""


def c_type(opcode):
    """Return the C type that ends an opcode."""
    last = opcode.rpartition(".")[2]
    return "u8" if last == "pred" else last.replace("b", "u") if re.fullmatch(r"[subf]\d+", last) else "u32"


@functools.cache
def template(opcode):
    """Return the C statement for an opcode, with a field for each operand."""
    if found := _row(_STATEMENTS, opcode):
        return Template(found[0]).substitute(_names(opcode))
    # Arithmetic on floats takes these modifiers, each of which means the same on any row.
    general = r"\.(r[nzmp]|ftz|sat)(?=\.)" if re.search(FLOAT, opcode) else "(?!)"
    exact = _row(_VALUES, opcode)
    modifiers = [] if exact else re.findall(general, opcode)
    if not (found := exact or _row(_VALUES, re.sub(general, "", opcode))):
        raise UnknownInstructionError(f"{opcode} has no translation; add a row to {__name__}")
    row, groups = found
    parts = ("$type", row) if isinstance(row, str) else row
    kind, value = (Template(part).substitute(_names(opcode) | groups) for part in parts)
    if "ftz" in modifiers:
        value = re.sub(r"\{\d\}", r"flushed(\g<0>)", value) if c_type(opcode) == "f32" else value
        value = f"flushed({value})" if kind == "f32" else value
    if "sat" in modifiers and kind == "f32":
        value = f"saturated({value})"
    elif "sat" in modifiers:
        raise UnknownInstructionError(f"{opcode} has no translation, since only float32 is saturated")
    statement = f"{{0:{kind}}} = {value};"
    for rounding in _ROUNDINGS.keys() & modifiers:
        statement = f"fesetround({_ROUNDINGS[rounding]}); {statement} fesetround(FE_TONEAREST);"
    return statement


def _row(table, opcode):
    matches = ((row, _compiled(pattern).fullmatch(opcode)) for pattern, row in table.items())
    return next(((row, match.groupdict()) for row, match in matches if match), None)


_compiled = functools.cache(re.compile)


def _names(opcode):
    kind = c_type(opcode)
    bits = int(kind[1:])
    return {
        "type": kind,
        "bits": bits,
        "unsigned": f"u{bits}",
        "double": f"{kind[0]}{2 * bits}",
        "f": "f" * (bits == 32),
    }
