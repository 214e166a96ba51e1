"""Every application, trained and run on a GPU and compared with the CPU; then again with what real GPUs lack."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest
import torch
from torch.testing import assert_close

from tests.quirks import like_mps, unordered_sums, with_tf32


def in_a_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


@pytest.mark.usefixtures("standin")
class TestTheEmulations:
    @pytest.mark.parametrize(
        "use",
        [
            lambda values: values.take(values.long()),
            lambda values: values.put_(values.long(), values.clone()),
            lambda values: values.double(),
            lambda values: values.sum(dtype=torch.float64),
            lambda values: values.to(torch.complex128),
            lambda values: torch.tensor([1.0], dtype=torch.float64, device=values.device),
            lambda values: in_a_thread(values.double),
        ],
    )
    def test_mps_refuses(self, use):
        use(torch.ones(3, device="standin"))
        with like_mps():
            use(torch.ones(3))
            with pytest.raises((TypeError, NotImplementedError), match="MPS has no"):
                use(torch.ones(3, device="standin"))

    def test_mps_refuses_in_the_backward_pass(self):
        values = torch.ones(3, device="standin", requires_grad=True)
        total = values.take(values.long()).sum()
        with like_mps(), pytest.raises(NotImplementedError, match="put"):
            total.backward()

    def test_only_the_standin_is_mps_and_only_inside(self):
        values = torch.ones(3, device="standin")
        with like_mps():
            assert values.is_mps
            assert not values.cpu().is_mps
        assert not values.is_mps

    @pytest.mark.parametrize("mode", [nullcontext, torch.inference_mode])
    @pytest.mark.parametrize(
        "multiply",
        [
            torch.matmul,
            lambda left, right: left @ right[0],
            lambda left, right: torch.einsum("bij,bjk->bik", left[None], right[None]),
            lambda left, right: torch.nn.functional.linear(left, right, right[0] * 0),
            lambda left, right: torch.zeros_like(left[None]).baddbmm_(left[None], right[None]),
        ],
    )
    def test_tf32_keeps_ten_bits(self, multiply, mode):
        factor, identity = torch.full((2, 2), 1 + 2**-10 + 2**-12, device="standin"), torch.eye(2, device="standin")
        with with_tf32(), mode():
            assert multiply(factor, identity).max() == 1 + 2**-10
            assert multiply(factor.double(), identity.double()).max() == factor.max()
            torch.set_float32_matmul_precision("highest")
            assert multiply(factor, identity).max() == factor.max()

    def test_tf32_holds_in_the_backward_pass_and_is_put_back(self):
        weights = torch.ones(1, 1, device="standin", requires_grad=True)
        product = weights @ torch.full((1, 1), 1 + 2**-12, device="standin")
        with with_tf32():
            product.backward()
        assert weights.grad == 1
        assert torch.get_float32_matmul_precision() == "highest"

    @pytest.mark.parametrize(
        "add",
        [
            lambda totals, groups, terms: totals.scatter_add_(0, groups, terms),
            lambda totals, groups, terms: totals.scatter_reduce_(0, groups, terms, "sum"),
            lambda totals, groups, terms: totals.index_add_(0, groups, terms),
            lambda totals, groups, terms: totals.index_put_((groups,), terms, accumulate=True),
            lambda totals, groups, terms: torch.bincount(groups, terms),
            lambda totals, groups, terms: torch.autograd.grad(totals.requires_grad_()[groups], totals, terms)[0],
        ],
    )
    def test_the_order_of_a_sum_follows_the_seed(self, add):
        torch.manual_seed(0)
        groups, terms = torch.randint(20, (2000,)).to("standin"), torch.rand(2000).to("standin")

        def sums(order):
            with order:
                return add(terms.new_zeros(20), groups, terms).cpu()

        assert_close(sums(unordered_sums(0)), sums(nullcontext()))
        assert torch.equal(sums(unordered_sums(0)), sums(unordered_sums(0)))
        assert not torch.equal(sums(unordered_sums(0)), sums(unordered_sums(1)))
