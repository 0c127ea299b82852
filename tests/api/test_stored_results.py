"""A Result that an earlier release pickled opens whole."""

import base64
import pickle

import cvxpy as cp

import dfp

# Written by 0.1.0, for a variable whose id was 7001.
FORMAT_1 = """
gASVtgIAAAAAAACMC2RmcC5fcmVzdWx0lIwGUmVzdWx0lJOUKYGUfZQojAZzdGF0dXOUaACMBlN0YXR1c5STlIwHb3B0aW1hbJSFlFKUjAV2YWx1ZZRH
P/gAAAAAAACMBWJvdW5klEc/+AAAAAAAAIwDZ2FwlEcAAAAAAAAAAIwJYWxnb3JpdGhtlIwKZGlua2VsYmFjaJSMCml0ZXJhdGlvbnOUSwGMB2hpc3Rv
cnmUaACMCUl0ZXJhdGlvbpSTlChHP/gAAAAAAABHP/gAAAAAAABHP5mKld9pgABLAUc/+AAAAAAAAHSUgZSFlIwGcmF0aW9zlGgAjAVSYXRpb5STlEdA
IgAAAAAAAEdAGAAAAAAAAEc/+AAAAAAAAIeUgZRoGYwWbnVtcHkuX2NvcmUubXVsdGlhcnJheZSMDF9yZWNvbnN0cnVjdJSTlIwFbnVtcHmUjAduZGFy
cmF5lJOUSwCFlEMBYpSHlFKUKEsBSwKFlGgfjAVkdHlwZZSTlIwCZjiUiYiHlFKUKEsDjAE8lE5OTkr/////Sv////9LAHSUYolDEAAAAAAAABBAAAAA
AAAAAACUdJRiaB5oIUsAhZRoI4eUUpQoSwFLAoWUaCuJQxAAAAAAAAAUQAAAAAAAABRAlHSUYmgeaCFLAIWUaCOHlFKUKEsBSwKFlGgriUMQmpmZmZmZ
6T8AAAAAAAAAAJR0lGKHlIGUhpSMCnNvbHZlX3RpbWWURz+a4Ehl24AAjAdtZXNzYWdllIw/VGhlIHBvaW50IGlzIGZlYXNpYmxlLCBhbmQgdGhlIGJv
dW5kIHByb3ZlcyB0aGF0IGl0IGlzIG9wdGltYWwulIwHX3ZhbHVlc5R9lE1ZG2geaCFLAIWUaCOHlFKUKEsBSwKFlGgriUMQAAAAAAAAEEAAAAAAAAAA
AJR0lGJzdWIu
"""


def test_format_1():
    result = pickle.loads(base64.b64decode(FORMAT_1))
    assert isinstance(result, dfp.Result) and result.status is dfp.Status.OPTIMAL
    assert (result.value, result.bound, result.gap, result.algorithm, result.iterations) == (
        1.5,
        1.5,
        0,
        "dinkelbach",
        1,
    )
    (entry,) = result.history
    scalar, vector = result.ratios
    assert isinstance(entry, dfp.Iteration) and (entry.value, entry.bound, entry.iteration) == (1.5, 1.5, 1)
    assert isinstance(scalar, dfp.Ratio) and (scalar, vector.denominator.tolist()) == ((9, 6, 1.5), [5, 5])
    assert result.value_of(cp.Variable(2, var_id=7001)).tolist() == [4, 0]
    assert result.solve_time > 0 and result.message in repr(result)
    assert result.certified is None
