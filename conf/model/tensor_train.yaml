# horder's basis with its weights as a tensor train, which sizes itself; on a box.
name: tensor_train
network: khcli.models.tensor_train.TensorTrain
