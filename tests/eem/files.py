"""One small EEM, as each instrument would write it. A file is a list of rows of cells."""

import numpy as np

EMISSION, EXCITATION = np.arange(260.0, 500, 20) + 0.03, np.arange(240.0, 400, 25)
VALUES = np.round(np.maximum(EMISSION[:, None] - EXCITATION, 0) * (1 + EXCITATION / 1e3) + 0.25, 4)


def matrix(corner, down=EMISSION, across=EXCITATION, values=VALUES, between=()):
    return [[corner, *across], *between, *([x, *row] for x, row in zip(down, values, strict=True))]


def cary(names=("stn01",), kind="EX"):
    scans = [(name, j) for j in range(len(EXCITATION)) for name in names]
    rows = [[cell for name, j in scans for cell in (f"{name}_{kind}_{EXCITATION[j]:.2f}", "")]]
    rows.append(["Wavelength (nm)", "Intensity (a.u.)"] * len(scans))
    for x, values in zip(EMISSION.astype("float32").astype(float), VALUES, strict=True):
        rows.append([c for name, j in scans for c in (x, values[j] + names.index(name))])
    return [
        *rows,
        [],
        ["Instrument   Cary Eclipse"],
        *[["01_EX_220.00"]] * 50,
        ["Range", 250.0, 450.0],
    ]


FILES = {
    "plain": matrix(""),
    "plain, numbered corner": matrix(0.0),
    "plain, without corner": [list(EXCITATION), *matrix("")[1:]],
    "plain, transposed": matrix("NA", EXCITATION, EMISSION, VALUES.T),
    "plain, amid notes": [["notes"], *(["", "", *row] for row in matrix("nm"))],
    "plain, transposed under a word": matrix("Wavelength", EXCITATION, EMISSION, VALUES.T),
    "plain, with row numbers": [[k or "", *row] for k, row in enumerate(matrix("nm"))],
    "three columns": [
        [x, m, VALUES[i, j]] for j, x in enumerate(EXCITATION) for i, m in enumerate(EMISSION)
    ],
    "cary": cary(),
    "aqualog": matrix("Wavelength", across=EXCITATION[::-1], values=VALUES[:, ::-1]),
    "aqualog, processed": matrix("Sample - Blank", between=[["nm"], ["Normalized by 1.000"]]),
    "fluoromax": matrix("F1"),
    "hitachi": [["Model:", "F-7000"], ["Contour:", 10.0], [], ["Data Points"], *matrix("")],
    "hitachi, japanese": [["ﾓﾃﾞﾙ:", "F-7000形分光蛍光光度計"], [], ["ﾃﾞｰﾀﾘｽﾄ"], *matrix("")],
    "shimadzu": [["RawData"], *matrix("励起波長/蛍光波長", EXCITATION, EMISSION, VALUES.T)],
    "shimadzu, english": [["RawData"], *matrix("EM Wavelength/EX Wavelength")],
    "jasco": [["ORIGIN", "JASCO"], ["NPOINTS", 12.0], ["XYDATA"], *matrix("")],
    "edinburgh": [
        ["Labels", *(f"Ex1 {x:.2f}nm" for x in EXCITATION)],
        ["Stop", *[700.0] * len(EXCITATION)],
        ["Fixed/Offset", *EXCITATION],
        ["Temp", *[26.15] * len(EXCITATION)],
        [],
        *matrix("")[1:],
    ],
}


def text(rows, separator=",", decimal=".", newline="\n"):
    def cell(value):
        shown = value if isinstance(value, str) else repr(float(value)).replace(".", decimal)
        return f'"{shown}"' if separator in shown else shown

    return "".join(separator.join(map(cell, row)) + newline for row in rows)


def write(path, rows, encoding="utf-8", **form):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text(rows, **form).encode(encoding))
    return path
