from pathlib import Path

import openpyxl
import pytest

from tunefield import InputError
from tunefield.batch.jobs import job_seed, make_jobs
from tunefield.workflow import Settings


@pytest.fixture
def jobs_of(tmp_path):
    def read(text, encoding="utf-8", **shared):
        (tmp_path / "list.csv").write_bytes(text.encode(encoding))
        return make_jobs(tmp_path / "list.csv", tmp_path / "out", Settings(**shared))

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("input,smoothing,design\nm1/a.npz,0.5,orientation\nb é.npz,,\n", "utf-8"),
        ("File;Smoothing;Design\r\nm1\\a.npz;0,5;Orientation\r\nb é.npz;;\r\n;;\r\n", "cp1252"),
        ("Mice\n\npath\t--smoothing\tdesign\nm1/a.npz\t.5\torientation\nb é.npz\t\t\n", "utf-16"),
        (
            '"","input","smoothing","design"\n"1","m1/a.npz",0.5,"orientation"\n'
            '# left out\n"2","b é.npz",NA,NA\n',
            "utf-8-sig",
        ),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(jobs_of, tmp_path, text, encoding):
    first, second = jobs_of(text, encoding, smoothing=2, draws=50)
    assert (first.name, second.name) == ("a", "b é")
    assert first.settings.input == (str(tmp_path / "m1" / "a.npz"),)
    assert (first.settings.smoothing, first.settings.design) == (0.5, "orientation")
    assert (second.settings.smoothing, second.settings.design) == (2, None)
    assert first.settings.draws == second.settings.draws == 50


def test_thousands_and_remarks(jobs_of):
    (job,) = jobs_of('input,draws,Remarks\na.npz,"2,000",drifted\n')
    assert (job.settings.draws, job.notes) == (2000, {"Remarks": "drifted"})


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["name", "input", "stimuli", "report", "window", "seed", "Note: animal"])
    book.active.append([7, "a.npz", "run1.tsv; run2.tsv", False, "0.5 2", 2**48 - 1, "m1"])
    book.save(tmp_path / "list.xlsx")
    (job,) = make_jobs(tmp_path / "list.xlsx", tmp_path, Settings())
    assert (job.name, job.notes) == ("7", {"Note: animal": "m1"})
    assert [Path(name).name for name in job.settings.stimuli] == ["run1.tsv", "run2.tsv"]
    assert (job.settings.report, job.settings.window) == (False, (0.5, 2))
    assert job.settings.seed == 2**48 - 1


def test_a_plain_list_is_named_by_as_many_folders_as_it_takes(jobs_of):
    jobs = jobs_of('# today\nm1/suite2p\nm2/suite2p\n\n"x/day.12"\nx/bold, 2.nii.gz\n')
    assert [job.name for job in jobs] == ["m1_suite2p", "m2_suite2p", "day.12", "bold, 2"]


def test_a_seed_follows_from_the_batch_seed_and_the_name_alone(jobs_of):
    def seeds(text, **shared):
        return {job.name: job.settings.seed for job in jobs_of(text, **shared)}

    both = seeds("a.npz\nb.npz\n")
    assert both["a"] != both["b"]
    assert seeds("c.npz\nb.npz\nelsewhere/a.npz\n").items() > both.items()
    assert seeds("a.npz\n", seed=1)["a"] != both["a"]
    assert (
        job_seed(0, "a") == both["a"] == 232140491835332
    )  # a later version must resume today's batches


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("input,nosie\na.npz,shared\n", "Did you mean 'noise'"),
        ("input,animal\na.npz,m1\n", 'head it "note animal"'),
        ("data,draws\na.npz,5\n", 'no column "input"'),
        ("input,file\na.npz,b.npz\n", "two columns for 'input'"),
        ("input,,draws\na.npz,5,5\n", "column 2 has no heading"),
        ("input,draws\n", "lists no recording"),
        ("input,draws\na.npz,5\n,5\n", "row 3: `input` is empty"),
        ("input,draws\na.npz,many\n", "row 2: `draws` must be a number"),
        ("input;draws\na.npz;1.000\n", "row 2: '1.000' in 'draws' is ambiguous"),
        ("input,draws,seed\na.npz,5,1\nb.npz,5", "row 3: there are 2 fields"),
        ("input,name\na.npz,../up\n", "cannot name a folder"),
        ("input,name\na.npz,summary.csv\n", "cannot name a folder"),
        ("input,name\na.npz,Day\nb.npz,day\n", "row 2 and .* row 3 would share one folder"),
        ("a.npz\na.npz\n", "row 1 and .* row 2 would share one folder"),
        ("PK\3\4\0\0\1", "not a manifest"),
    ],
)
def test_a_mistake_in_the_manifest_is_named(jobs_of, text, complaint):
    with pytest.raises(InputError, match=complaint):
        jobs_of(text)


@pytest.mark.parametrize("recordings", [[], {"a": "a.npz"}, [[1.0, 2.0]], 3])
def test_a_list_of_anything_but_paths_and_dicts_is_refused(tmp_path, recordings):
    with pytest.raises(InputError, match="recordings"):
        make_jobs(recordings, tmp_path, Settings())
