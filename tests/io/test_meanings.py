"""Tables, graphs and .tra files are read as their authors meant them, or with a word."""

import numpy as np
import pandas as pd
import pytest
from oracles import close

import qsd_sparse as qsd

# From new, 1 / 0.25 steps and then, 4 times in 5, another 1 / 0.5 as worn.
TIMES = [5.6, 2]
JUMPS = [("new", "worn", 0.2), ("new", "scrap", 0.05), ("worn", "scrap", 0.5)]
ROWS = "new,0.75,0.2,0.05\nworn,0,0.5,0.5\nscrap,0,0,1\n"


def listing(header, line):
    return (
        header + "\n" + "".join(line.format(*jump, round(100 * jump[2])) + "\n" for jump in JUMPS)
    )


@pytest.fixture
def read(tmp_path):
    def run(text, name="a.csv", **options):
        (tmp_path / name).write_text(text)
        return qsd.read(tmp_path / name, **options)

    return run


@pytest.mark.parametrize(
    "text",
    [
        listing("ToState,FromState,Rate", "{1},{0},{2}"),
        listing("from,to,rate per 100 days", "{0},{1},{3}"),
        listing(",from,to,rate", "{3},{0},{1},{2}"),
        listing("from,to,rate,notes", "{0},{1},{2},from a survey"),
        "to\\from,new,worn,scrap\nnew,0,0,0\nworn,0.2,0,0\nscrap,0.05,0.5,0\n",
        ",To new,To worn,To scrap\n" + ROWS,
        "new,worn,scrap\n" + ROWS,
        "||**new**|**worn**|**scrap**|\n"
        + "".join(f"|{r}|\n" for r in ROWS.replace(",", "|").split()),
        "state,new,worn,scrap\n,0.75,0.2,0.05\n,0,0.5,0.5\n,0,0,1\n",
        "```csv\n,new,worn,scrap\n" + ROWS + "```\n",
        ",new,worn,scrap\n" + ROWS.replace("0,0,1", "NA,NA,NA"),
        ",new,worn,scrap\n" + ROWS.replace("worn,0,", "worn,-5.6e-17,"),
        "Wear\nby month\n,,new,worn,scrap\n" + "".join(f",{r}\n" for r in ROWS.split()),
        ",new,worn,scrap,Notes\n" + ROWS.replace("\n", ",a guess\n"),
        ",new,worn,scrap,Total\nnew,1 500,400,100,2 000\nworn,0,30,30,60\n",
        "from,to,count\nnew,new,15\nnew,worn,4\nnew,scrap,1\nworn,worn,7\nworn,scrap,7\n",
        "     [,1] [,2] [,3]\n[1,] 0.75  0.2 0.05\n[2,] 0.00  0.5 0.50\n[3,] 0.00  0.0 1.00\n",
    ],
)
def test_ordinary_tables(read, text):
    chain = read(text)
    close(qsd.mean_times(chain), TIMES, 1e-13)
    assert len(chain.exit_names) == 1


@pytest.mark.parametrize(
    ("text", "word", "options", "times"),
    [
        (
            listing("from,to,transition_probability", "{0},{1},{2}"),
            "remainder='stay'",
            {"remainder": "stay"},
            TIMES,
        ),
        ('from,to,rate\na,b,"1,250"\nb,c,250\n', "thousands", {"decimal": "."}, [0.0048, 0.004]),
        (",a,b,c\na,0,16,4\nb,0,0,7\nc,0,0,0\n", "counts", {"kind": "counts"}, [1.8, 1]),
        ("nach/von,a,b\na,0,0\nb,0.5,0\n", "'nach/von'", {"by": "column"}, [2]),
        ("Rates per 1000 years\n,a,b\na,0,0.5\nb,0,0\n", "not scaled", {"kind": "rates"}, [2]),
        (",a,b,c\na,15,4,1\nb,0,7,7\nc,0,0,0\n", "counts", {"kind": "counts"}, TIMES),
        (
            ",a,b,c\na,0,80,20\nb,0,0,100\nc,0,0,0\n",
            "percentages",
            {"kind": "transition"},
            [1.8, 1],
        ),
        (
            "0,0,0,0\n.5,0,0,0\n0,.4,0,0\n0,0,.25,0\n",
            "remainder='exit'",
            {"remainder": "exit", "by": "column"},
            [1.75, 1.5, 1.25, 1],
        ),
        (
            listing("from,to,flux", "{0},{1},{2}"),
            "'flux' was not understood",
            {"kind": "rates"},
            TIMES,
        ),
        (listing("left,right,rate", "{1},{0},{2}"), "by='column'", {"by": "column"}, TIMES),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, text, word, options, times):
    with pytest.warns(qsd.AccuracyWarning, match=word):
        read(text)
    close(np.sort(qsd.mean_times(read(text, **options))), sorted(times), 1e-13)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("from,to\na,b\nb,c\n", "needs a column of values"),
        (listing("from,to,MTTF", "{0},{1},{3}"), "values are times"),
        (listing("from,to,rate,group", "{0},{1},{2},drug\n{0},{1},0.3,placebo"), "column 'group'"),
    ],
)
def test_what_has_no_reading_is_refused(read, text, cause):
    with pytest.raises(qsd.ModelError, match=cause):
        read(text)


def test_a_printed_chain_tells_of_its_leaks(read):
    text = repr(read(",a,b\na,50,30\nb,10,85\n", kind="transition"))
    assert "percentages" in text
    assert "2 state(s) leak, by up to 0.2" in text


def test_a_crosstab_has_states_that_only_start_or_end():
    moves = [("in", "a"), ("a", "a"), ("a", "a"), ("a", "b"), ("b", "a"), ("b", "out")]
    table = pd.crosstab(*map(pd.Series, zip(*moves, strict=True)), margins=True)
    chain = qsd.Chain.from_matrix(table)
    times = qsd.mean_times(chain)
    close([times[chain.index(state)] for state in ("in", "a", "b")], [9, 8, 5], 1e-13)


def test_single_precision_as_text_is_read_as_the_array_is(read):
    steps = np.random.default_rng(0).dirichlet(np.ones(6), 6).astype(np.float32)
    chain = read("\n".join(",".join(map(str, row)) for row in steps), absorbing=[0])
    assert (chain.rates != qsd.Chain.from_matrix(steps, absorbing=[0]).rates).nnz == 0
    assert chain.exit_names == (0,)


@pytest.mark.parametrize(
    "text",
    [
        "0 0 0.75\n0 1 0.2\n0 2 0.05\n1 1 0.5\n1 2 0.5\n2 2 1\n",
        "3 6\n0 0.75:0 0.2:1 0.05:2\n1 0.5:1 0.5:2\n2 1:2\n",
        "3 6\n0 0 0.749995\n0 1 0.2\n0 2 0.05\n1 1 0.5\n1 2 0.5\n2 2 1\n",
    ],
)
def test_forms_of_a_tra_file(read, text):
    chain = read(text, "a.tra")
    assert chain.discrete_time
    close(qsd.mean_times(chain), TIMES, 1e-13)


@pytest.mark.parametrize("space", ["", ' xmlns="http://graphml.graphdrawing.org/xmlns"'])
@pytest.mark.parametrize(("kind", "no", "yes"), [("int", 0, 1), ("string", "False", "true")])
def test_graphml_defaults_flags_and_nesting(read, space, kind, no, yes):
    text = f"""<graphml{space}>
    <key id="r" for="all" attr.name="rate" attr.type="double"><default>0.5</default></key>
    <key id="a" for="node" attr.name="absorbing" attr.type="{kind}"><default>{no}</default></key>
    <graph edgedefault="directed"><node id="new"/>
    <node id="box"><graph edgedefault="directed"><node id="worn"/>
    <node id="scrap"><data key="a">{yes}</data></node><edge source="worn" target="scrap"/>
    </graph></node>
    <edge source="new" target="worn"><data key="r">0.2</data></edge>
    <edge source="new" target="scrap"><data key="r">0.05</data></edge>
    <edge source="scrap" target="new"/></graph></graphml>"""
    close(qsd.mean_times(read(text, "a.graphml")), TIMES, 1e-13)


def test_unsigned_matrix_market(read):
    text = (
        "%%MatrixMarket matrix coordinate unsigned-integer general\n3 3 3\n1 2 20\n1 3 5\n2 3 50\n"
    )
    close(100 * qsd.mean_times(read(text, "a.mtx", kind="rates")), TIMES, 1e-13)


def test_a_damaged_archive_is_refused_or_unharmed(tmp_path):
    chain, path = qsd.models.sis(5, 2), tmp_path / "a.npz"
    qsd.save(chain, path)
    whole, refusals = path.read_bytes(), 0
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x81]) + whole[place + 1 :])
        try:
            assert (qsd.read(path).generator() != chain.generator()).nnz == 0
        except qsd.ModelError:
            refusals += 1
    assert refusals > 100
