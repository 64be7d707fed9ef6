from psp_control.psp.export.c import DEFAULT_STEM, CFiles


def c_source(law, notes=(), single=False, stem=DEFAULT_STEM):
    return CFiles(law, notes, single, stem).source()
