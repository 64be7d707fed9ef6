"""A small problem with a closed form, whose step is long enough for a law to exploit.

RK4 with frequency*step = 2 damps the swing by a quarter at each step. The real one never dies.
"""

OSCILLATOR = """
format = 1
name = "swing <b>$x^$</b>"
description = "<script>alert(1)</script>"

[parameters]
frequency = 4
step = 0.5
gust = 0.01
wall = 2

[states]
x = { initial = 1, rate = "v", unit = '$\\nothing{$ <i>' }
v = { initial = 0, rate = "push - frequency^2*x" }

[controls]
push = { min = -20, max = 20 }

[end]
time = 10

[targets]
x = { value = 0, tolerance = 0.1 }
v = { value = 0, tolerance = 0.1 }

[constraints]
x = { min = "-wall" }

[cost]
running = "x^2 + push^2"

[law]
period = "step"

[simulation]
step = "step"

[disturbances]
period = "step"
noise.push = { absolute = "gust" }
"""
