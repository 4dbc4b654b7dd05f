import shutil

import pandas as pd
import pytest

from torchassess import Assessment, write_example


@pytest.fixture(scope="session")
def pristine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    write_example(folder)
    return folder


class Files:
    """The example's stock, to be changed as a user would change its files."""

    def __init__(self, folder):
        self.folder, self.model = folder, folder / "stock.toml"
        self.replace("sigma = { value = 0.5, lower = 0.05, upper = 2 }", "sigma = 0.5")

    def replace(self, old, new):
        text = self.model.read_text()
        assert old in text
        self.model.write_text(text.replace(old, new, 1))

    def change(self, name, function):
        path = self.folder / f"{name}.csv"
        function(pd.read_csv(path)).to_csv(path, index=False)

    def read(self):
        return Assessment.from_file(self.model)


@pytest.fixture
def files(pristine, tmp_path):
    return Files(shutil.copytree(pristine, tmp_path / "stock"))
