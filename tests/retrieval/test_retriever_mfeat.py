from training.accuracy.retrieval_data import read_mfeat
from training.accuracy.retrieval_tables import combined_query


def test_a_two_source_query_beats_each_source_alone(real_data):
    scores = combined_query(*read_mfeat(real_data("mfeat")), "fou", "zer", gallery="kar")
    assert scores["both"] > max(scores["fou"], scores["zer"])
