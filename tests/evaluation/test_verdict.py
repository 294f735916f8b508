from tpdate_dist.evaluation.verdict import judge, tally

OTHERS = "against each score's best baseline, the model is "


def record(fused, agreement, variance=1.0, **more):
    scores = {"fused_w2": fused, "label_agreement_type": agreement, "variance_ratio": variance}
    return scores | {"sc_emse": None, "cells_scored": 100} | more


def on_genes(ours, pooled, copy, margin):
    realism = {"zeros": 0.55, "true_zeros": 0.57, "variance_kept": 0.98}
    records = {"tpdate": record(1, 1, discrepancy=ours, **realism)}
    for name, value in {"copy-later": copy, "pooled": pooled}.items():
        records[name] = record(1, 1, discrepancy=value, discrepancy_margin=margin)
    return judge(records, "tpdate", 100)


def test_it_leads_with_the_best_baseline_and_the_noise():
    assert on_genes(0.05, 0.07, 0.2, 0.01)[:2] == [
        "the model is better than the best baseline, pooling both neighbours (discrepancy 0.05 "
        "against 0.07). The difference of 0.02 ± 0.01 is beyond noise.",
        "the predicted slice has 55% zeros (measured: 57%) and keeps 98% of the median gene's "
        "variance.",
    ]
    worse, pooled, *_ = on_genes(0.05, 0.2, 0.03, 0.01)
    assert worse.startswith("the model is worse than the best baseline, copying the later slice")
    close = on_genes(0.05, 0.2, 0.045, 0.01)[0]
    assert "about level with" in close
    assert "within noise" in close
    assert pooled.startswith("the model is better than pooling")
    assert "level with" in on_genes(0.05, 0.05001, 0.2, 0)[0]
    assert "too small to tell" in on_genes(0.05, 0.07, 0.2, None)[0]


def test_the_models_own_plan_is_no_baseline_and_coherence_is_named():
    scores = {"tpdate": 0.05, "pooled": 0.1, "straight-lines": 0.03}
    records = {
        name: record(1, 1, method=name, discrepancy=x, discrepancy_margin=0.01, coherence=0.6)
        for name, x in scores.items()
    }
    lead, coherence, ablation, _ = judge(records, "tpdate", 100)
    assert lead.startswith("the model is better than the best baseline, pooling")
    assert "less alike than in the true slice (coherence 0.60)" in coherence
    assert ablation.startswith("the model is worse than its own plan without the network")
    assert tally([list(records.values())] * 2)[0].endswith("clearly better on 2.")


def test_several_slices_are_tallied():
    def scored(ours, margin):
        others = [{"discrepancy": value, "discrepancy_margin": margin} for value in (0.3, 0.1)]
        return [{"discrepancy": ours}, *others]

    assert tally([scored(0.05, 0.01), scored(0.05, 0.06), scored(0.2, None), scored(0.1, 0)]) == [
        "Against the best baseline on each of 4 held-out slices, the model is about level on 2, "
        "clearly better on 1 and worse, perhaps by chance, on 1."
    ]


def test_it_names_losses_shrinking_and_subsamples():
    records = {
        "model": record(2, 0.5),
        "copy-later": record(2, 0.6),
        "straight-lines": record(1, 0.4, 0.7),
    }
    found = judge(records, "model", cells=5000)
    assert found[0] == OTHERS + "level in fused W₂; worse in agreement of type."
    assert found[1].startswith("straight lines along the plan keeps only 70%")
    assert "100 of 5,000 cells" in found[2]


def test_rounding_is_a_tie_and_a_tie_is_no_win():
    records = {"model": record(1.5e-7, 0.9), "pooled": record(6.5e-8, 0.6)}
    better = OTHERS + "better in agreement of type; "
    assert judge(records, "model", 100) == [better + "worse in fused W₂."]
    assert judge(records, "model", 100, {"fused_w2": 1e-6}) == [better + "level in fused W₂."]
    same = {"model": record(2, 0.5), "pooled": record(2.00001, 0.5)}
    assert judge(same, "model", 100) == [OTHERS + "level in fused W₂ and agreement of type."]


def test_a_difference_that_the_transport_solver_could_make_is_a_tie():
    near = {"model": record(2, 0.501), "pooled": record(2.004, 0.5)}
    assert judge(near, "model", 100) == [OTHERS + "better in agreement of type; level in fused W₂."]
    apart = {"model": record(2, 0.5), "pooled": record(2.006, 0.5)}
    assert judge(apart, "model", 100)[0].startswith(OTHERS + "better in fused W₂;")
