"""Fit a tumour's diagnosis and two of its worst-case measurements, jointly.

The data is the Wisconsin diagnostic set (Wolberg, Mangasarian, Street and Street), as scikit-learn
ships it. The covariates are the means and standard errors of ten features of the cell nuclei.
"""

from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

from torch_mixed_mssl import MixedMSSL

table = load_breast_cancer(as_frame=True).frame
X = table.filter(regex="^mean|error$")
Y = table[["worst texture", "worst smoothness"]].assign(
    diagnosis=table["target"].map({0: "malignant", 1: "benign"})
)
X_train, X_test, Y_train, Y_test = train_test_split(X, Y, random_state=0)

model = MixedMSSL(random_state=0).fit(X_train, Y_train)
print(model.summary())
accuracy = (model.predict_labels(X_test)["diagnosis"] == Y_test["diagnosis"]).mean()
print(f"\nThe diagnosis is right for {accuracy:.0%} of {len(X_test)} held-out tumours.")
