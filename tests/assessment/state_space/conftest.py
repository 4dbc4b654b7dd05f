import pytest

import torchassess as ta


@pytest.fixture(scope="package")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    ta.write_example(folder)
    return folder / "sam"


@pytest.fixture(scope="package")
def stock(example):
    return ta.Assessment.from_file(example)


@pytest.fixture(scope="package")
def fit(stock):
    return stock.fit()
