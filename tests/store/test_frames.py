import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather

from tpdate_dist.store.frames import encode_frame, frame_digest

TABLE = pd.DataFrame(
    {"area": [1.5, None], "donor": ["a", None], "side": pd.Categorical(["left", "right"])}
)


def test_a_digest_does_not_depend_on_who_wrote_the_table():
    table = pa.Table.from_pandas(TABLE).replace_schema_metadata()
    table = table.set_column(1, "donor", table["donor"].cast(pa.large_string()))
    feather.write_feather(table, file := io.BytesIO(), compression="uncompressed")
    assert file.getvalue() != encode_frame(TABLE)
    assert frame_digest(file.getvalue()) == frame_digest(encode_frame(TABLE))


@pytest.mark.parametrize(
    "other",
    [
        TABLE.assign(area=[1.5, 0]),
        TABLE.assign(donor=[None, "a"]),
        TABLE.assign(side=TABLE["side"].cat.reorder_categories(["right", "left"])),
        TABLE.astype({"area": "float32"}),
        TABLE.rename(columns={"area": "volume"}),
    ],
)
def test_a_digest_changes_with_any_value_name_or_type(other):
    assert frame_digest(encode_frame(other)) != frame_digest(encode_frame(TABLE))


def test_categories_as_a_lazy_anndata_gives_them():
    lazy = TABLE.assign(side=pd.Categorical(["left", "right"], ordered=np.False_))
    assert frame_digest(encode_frame(lazy)) == frame_digest(encode_frame(TABLE))
